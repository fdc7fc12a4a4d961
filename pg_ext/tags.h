/*
 * tags.h
 *		Tag records, and the hashing that readers and writers must agree on.
 *
 * docs/extension.md gives the format and the rule by which a write hits a read.
 */
#ifndef TXCACHE_TAGS_H
#define TXCACHE_TAGS_H

#include "access/attnum.h"
#include "lib/stringinfo.h"

#define ALL_BITS		PG_UINT64_MAX
#define EXISTENCE_BIT	UINT64CONST(1)

#define MAKE_TAG(relid, low)	(((uint64) (relid) << 32) | (low))
#define TAG_RELATION(tag)		((Oid) ((tag) >> 32))
#define EVERYTHING_TAG			MAKE_TAG(InvalidOid, 0)
#define ROWS_TAG(relid)			MAKE_TAG(relid, 0)
#define WIDE_TAG(relid)			MAKE_TAG(relid, 1)
#define COLUMN_BIT(attnum)		(UINT64CONST(1) << (1 + ((attnum) - 1) % 63))

typedef struct TagRecord
{
	uint64		tag;
	uint64		columns;
	uint64		signature;
	char		status;			/* for simplehash */
} TagRecord;

/* A set of records with distinct tags: tagset_create(), tagset_iterate()... */
#define SH_PREFIX		tagset
#define SH_ELEMENT_TYPE	TagRecord
#define SH_KEY_TYPE		uint64
#define SH_SCOPE		extern
#define SH_DECLARE
#include "lib/simplehash.h"

typedef tagset_hash TagSet;

/* Both return whether the tag is new to the set. */
extern bool txc_add_read(TagSet *set, uint64 tag, uint64 columns, uint64 signature);
extern bool txc_add_write(TagSet *set, uint64 tag, uint64 columns, uint64 signature);

/* A fact about one column of a row, from which its tag and signature derive. */
typedef uint64 Digest;

extern Digest txc_value_digest(AttrNumber attnum, uint32 value_hash);
extern Digest txc_null_digest(AttrNumber attnum);
extern Digest txc_bucket_digest(AttrNumber attnum, int shift, int64 bucket);
extern uint64 txc_key_tag(Oid relid, Digest digest);
extern uint64 txc_signature(Digest digest);

/*
 * Functions and types are tagged by bare name, since overloading reaches across
 * the search path: pass InvalidOid.  Relations are tagged within their schema.
 */
extern uint64 txc_name_tag(Oid schema, const char *name);

extern void txc_append_uint32(StringInfo out, uint32 value);
extern void txc_append_uint64(StringInfo out, uint64 value);
extern void txc_append_record(StringInfo out, const TagRecord *record);

#endif
