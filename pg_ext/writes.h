/*
 * writes.h
 *		The write side: what one decoded transaction changed.
 */
#ifndef TXCACHE_WRITES_H
#define TXCACHE_WRITES_H

#include "replication/reorderbuffer.h"

#include "tags.h"

typedef struct Writes Writes;

/* writes.c: a set of bounded size, which coarsens as it fills */
extern Writes *txc_create_writes(MemoryContext context);
extern void txc_write(Writes *writes, uint64 tag, uint64 columns, uint64 signature);
extern void txc_write_catalog(Writes *writes, uint64 tag);
extern void txc_write_whole_relation(Writes *writes, Oid relid);
extern bool txc_wants_rows(Writes *writes, Oid relid);
extern bool txc_wants_row_keys(Writes *writes, Oid relid);
extern void txc_write_row_key(Writes *writes, Oid relid, const StringInfoData *key);
extern void txc_write_unlisted_row(Writes *writes, Oid relid);
extern void txc_ignore_relation(Writes *writes, Oid relid);
extern bool txc_encode_writes(Writes *writes, StringInfo out);

/* rows.c */
extern void txc_tag_row_change(Writes *writes, Relation relation, ReorderBufferChange *change);

/* ddl.c: returns whether the catalog changed in a way that readers can notice */
extern bool txc_tag_catalog_changes(Writes *writes, ReorderBufferTXN *txn);

#endif
