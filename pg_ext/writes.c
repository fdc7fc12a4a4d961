/*
 * writes.c
 *		The tags and row keys of one transaction, in bounded memory.
 */
#include "postgres.h"

#include "utils/hsearch.h"

#include "writes.h"

/* Past either of these, a relation's records become one Wide record. */
#define MAX_RECORDS_PER_RELATION	4096
#define MAX_RECORDS					16384

/* Past this, the transaction's become one Everything record. */
#define MAX_RELATIONS				8192

/* Past either of these, a relation's rows go unlisted. */
#define MAX_KEY_BYTES_PER_RELATION	(64 * 1024)
#define MAX_KEY_BYTES				(256 * 1024)

#define UNLISTED_ROWS				PG_UINT32_MAX

/* The catalog's tags are kept under InvalidOid, as one more relation. */
typedef struct RelationWrites
{
	Oid			relid;
	int			records;
	bool		whole;			/* its records are void: all of it changed */
	bool		unlisted;		/* its row keys are void */
	bool		ignored;		/* no cached result can depend on it */
	StringInfoData row_keys;
} RelationWrites;

struct Writes
{
	MemoryContext context;
	TagSet	   *tags;
	HTAB	   *relations;
	RelationWrites *latest;
	RelationWrites *catalog;
	Size		key_bytes;
};

/* Once there are too many relations, the catalog stands in for the rest. */
static RelationWrites *
relation_writes(Writes *writes, Oid relid)
{
	RelationWrites *relation;
	bool		has_room;
	bool		found;

	if (writes->latest != NULL && writes->latest->relid == relid)
		return writes->latest;

	has_room = hash_get_num_entries(writes->relations) < MAX_RELATIONS;
	relation = hash_search(writes->relations, &relid, has_room ? HASH_ENTER : HASH_FIND, &found);
	if (relation == NULL)
	{
		writes->catalog->whole = writes->catalog->unlisted = true;
		return writes->catalog;
	}
	if (!found)
		*relation = (RelationWrites) {.relid = relid};
	return writes->latest = relation;
}

Writes *
txc_create_writes(MemoryContext context)
{
	Writes	   *writes = MemoryContextAllocZero(context, sizeof(Writes));
	HASHCTL		options = {.keysize = sizeof(Oid),.entrysize = sizeof(RelationWrites),.hcxt = context};

	writes->context = context;
	writes->tags = tagset_create(context, 16, NULL);
	writes->relations = hash_create("txcache writes", 8, &options,
									HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	writes->catalog = relation_writes(writes, InvalidOid);
	return writes;
}

void
txc_write(Writes *writes, uint64 tag, uint64 columns, uint64 signature)
{
	RelationWrites *relation = relation_writes(writes, TAG_RELATION(tag));

	if (relation->whole || !txc_add_write(writes->tags, tag, columns, signature))
		return;
	if (++relation->records > MAX_RECORDS_PER_RELATION || writes->tags->members > MAX_RECORDS)
		relation->whole = relation->unlisted = true;
}

void
txc_write_catalog(Writes *writes, uint64 tag)
{
	txc_write(writes, tag, ALL_BITS, ALL_BITS);
}

void
txc_write_whole_relation(Writes *writes, Oid relid)
{
	RelationWrites *relation = relation_writes(writes, relid);

	relation->whole = relation->unlisted = true;
}

bool
txc_wants_rows(Writes *writes, Oid relid)
{
	return !relation_writes(writes, relid)->whole;
}

bool
txc_wants_row_keys(Writes *writes, Oid relid)
{
	return !relation_writes(writes, relid)->unlisted;
}

void
txc_write_unlisted_row(Writes *writes, Oid relid)
{
	relation_writes(writes, relid)->unlisted = true;
}

void
txc_ignore_relation(Writes *writes, Oid relid)
{
	RelationWrites *relation = relation_writes(writes, relid);

	relation->ignored = relation != writes->catalog;
}

void
txc_write_row_key(Writes *writes, Oid relid, const StringInfoData *key)
{
	RelationWrites *relation = relation_writes(writes, relid);
	StringInfo	keys = &relation->row_keys;

	if (keys->len + key->len > MAX_KEY_BYTES_PER_RELATION ||
		writes->key_bytes + key->len > MAX_KEY_BYTES)
		relation->unlisted = true;
	if (relation->unlisted)
		return;
	if (keys->data == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(writes->context);

		initStringInfo(keys);
		MemoryContextSwitchTo(caller);
	}
	txc_append_uint32(keys, relid);
	txc_append_uint32(keys, key->len);
	appendBinaryStringInfo(keys, key->data, key->len);
	writes->key_bytes += 2 * sizeof(uint32) + key->len;
}

/* Appends the count, the records and the row keys, or returns false if there is no record. */
bool
txc_encode_writes(Writes *writes, StringInfo out)
{
	StringInfoData records;
	StringInfoData row_keys;
	uint32		count = 0;
	tagset_iterator tags;
	TagRecord  *record;
	HASH_SEQ_STATUS relations;
	RelationWrites *relation;

	initStringInfo(&records);
	initStringInfo(&row_keys);

	tagset_start_iterate(writes->tags, &tags);
	while ((record = tagset_iterate(writes->tags, &tags)) != NULL)
	{
		if (!txc_wants_rows(writes, TAG_RELATION(record->tag)))
			continue;
		txc_append_record(&records, record);
		count++;
	}

	hash_seq_init(&relations, writes->relations);
	while ((relation = hash_seq_search(&relations)) != NULL)
	{
		bool		is_catalog = relation == writes->catalog;

		if (relation->ignored)
			continue;
		if (relation->whole)
		{
			TagRecord	all = {is_catalog ? EVERYTHING_TAG : WIDE_TAG(relation->relid), ALL_BITS, ALL_BITS};

			txc_append_record(&records, &all);
			count++;
		}
		if (relation->unlisted && !is_catalog)
		{
			txc_append_uint32(&row_keys, relation->relid);
			txc_append_uint32(&row_keys, UNLISTED_ROWS);
		}
		else if (relation->row_keys.data != NULL)
			appendBinaryStringInfo(&row_keys, relation->row_keys.data, relation->row_keys.len);
	}

	txc_append_uint32(out, count);
	appendBinaryStringInfo(out, records.data, records.len);
	appendBinaryStringInfo(out, row_keys.data, row_keys.len);
	return count > 0;
}
