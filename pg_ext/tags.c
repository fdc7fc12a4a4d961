/*
 * tags.c
 *		Tag records, and the hashing that readers and writers must agree on.
 */
#include "postgres.h"

#include "common/hashfn.h"

#include "tags.h"

#define SH_PREFIX		tagset
#define SH_ELEMENT_TYPE	TagRecord
#define SH_KEY_TYPE		uint64
#define SH_KEY			tag
#define SH_HASH_KEY(set, key)	murmurhash32((uint32) (key) ^ murmurhash32(TAG_RELATION(key)))
#define SH_EQUAL(set, a, b)		((a) == (b))
#define SH_SCOPE		extern
#define SH_DEFINE
#include "lib/simplehash.h"

#define RESERVED_TAGS		2	/* Rows and Wide */
#define SIGNATURE_BITS		4

/* Kinds of digest.  A bucket's kind is its shift, which is less than either. */
#define VALUE_KIND			64
#define NULL_KIND			65

/* Two reads merge into one that is hit by whatever hit either. */
bool
txc_add_read(TagSet *set, uint64 tag, uint64 columns, uint64 signature)
{
	bool		found;
	TagRecord  *record = tagset_insert(set, tag, &found);

	record->columns = EXISTENCE_BIT | columns | (found ? record->columns : 0);
	record->signature = signature & (found ? record->signature : ALL_BITS);
	return !found;
}

/* Two writes merge into one that hits whatever either hit. */
bool
txc_add_write(TagSet *set, uint64 tag, uint64 columns, uint64 signature)
{
	bool		found;
	TagRecord  *record = tagset_insert(set, tag, &found);

	record->columns = columns | (found ? record->columns : 0);
	record->signature = signature | (found ? record->signature : 0);
	return !found;
}

static Digest
make_digest(AttrNumber attnum, int kind, int64 value)
{
	int64		words[2] = {attnum * 256 + kind, value};

	return hash_bytes_extended((const unsigned char *) words, sizeof(words), 0);
}

Digest
txc_value_digest(AttrNumber attnum, uint32 value_hash)
{
	return make_digest(attnum, VALUE_KIND, value_hash);
}

Digest
txc_null_digest(AttrNumber attnum)
{
	return make_digest(attnum, NULL_KIND, 0);
}

Digest
txc_bucket_digest(AttrNumber attnum, int shift, int64 bucket)
{
	return make_digest(attnum, shift, bucket);
}

uint64
txc_key_tag(Oid relid, Digest digest)
{
	return MAKE_TAG(relid, Max((uint32) digest, RESERVED_TAGS));
}

/* Drawn from the half of the digest that the tag does not use. */
uint64
txc_signature(Digest digest)
{
	uint64		signature = 0;

	for (int i = 0; i < SIGNATURE_BITS; i++)
		signature |= UINT64CONST(1) << ((digest >> (32 + 6 * i)) % 64);
	return signature;
}

uint64
txc_name_tag(Oid schema, const char *name)
{
	return txc_key_tag(InvalidOid,
					   hash_bytes_extended((const unsigned char *) name, strlen(name), schema));
}

void
txc_append_uint32(StringInfo out, uint32 value)
{
	char		bytes[4] = {value, value >> 8, value >> 16, value >> 24};

	appendBinaryStringInfo(out, bytes, sizeof(bytes));
}

void
txc_append_uint64(StringInfo out, uint64 value)
{
	txc_append_uint32(out, (uint32) value);
	txc_append_uint32(out, (uint32) (value >> 32));
}

void
txc_append_record(StringInfo out, const TagRecord *record)
{
	txc_append_uint64(out, record->tag);
	txc_append_uint64(out, record->columns);
	txc_append_uint64(out, record->signature);
}
