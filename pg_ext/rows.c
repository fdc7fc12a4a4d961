/*
 * rows.c
 *		The tags of one inserted, updated or deleted row.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"

#include "compat.h"
#include "table.h"
#include "writes.h"

/* As much of one version of a row as the WAL tells.  Indexed by attnum - 1. */
typedef struct RowVersion
{
	Datum	   *values;
	bool	   *nulls;
	bool	   *known;
} RowVersion;

/* "tuple" may be NULL.  Only the "logged" columns count, unless "all_logged". */
static RowVersion *
read_version(TupleDesc descriptor, HeapTuple tuple, bool all_logged, Bitmapset *logged)
{
	RowVersion *row = palloc(sizeof(RowVersion));

	row->values = palloc0(descriptor->natts * sizeof(Datum));
	row->nulls = palloc0(descriptor->natts * sizeof(bool));
	row->known = palloc0(descriptor->natts * sizeof(bool));
	if (tuple == NULL)
		return row;

	heap_deform_tuple(tuple, descriptor, row->values, row->nulls);
	for (int i = 0; i < descriptor->natts; i++)
	{
		/* A TOASTed value that the change left alone is only a dead pointer here. */
		bool		left_on_disk = !row->nulls[i] && TupleDescAttr(descriptor, i)->attlen == -1 &&
			VARATT_IS_EXTERNAL_ONDISK(DatumGetPointer(row->values[i]));

		row->known[i] = !left_on_disk && (all_logged || bms_is_member(i + 1, logged));
	}
	return row;
}

/* What the new version does not tell, the update did not change. */
static void
fill_from_old_version(TupleDesc descriptor, RowVersion *new, const RowVersion *old)
{
	for (int i = 0; i < descriptor->natts; i++)
	{
		if (new->known[i] || !old->known[i] || old->nulls[i])
			continue;
		new->values[i] = old->values[i];
		new->known[i] = true;
	}
}

static bool
is_unchanged(TupleDesc descriptor, const RowVersion *old, const RowVersion *new, int i)
{
	Form_pg_attribute column = TupleDescAttr(descriptor, i);

	if (!old->known[i] || !new->known[i])
		return false;
	if (old->nulls[i] || new->nulls[i])
		return old->nulls[i] == new->nulls[i];
	return old->values[i] == new->values[i] ||
		datum_image_eq(old->values[i], new->values[i], column->attbyval, column->attlen);
}

static uint64
changed_columns(TupleDesc descriptor, const RowVersion *old, const RowVersion *new)
{
	uint64		columns = 0;

	for (int i = 0; i < descriptor->natts; i++)
	{
		if (!TupleDescAttr(descriptor, i)->attisdropped && !is_unchanged(descriptor, old, new, i))
			columns |= COLUMN_BIT(i + 1);
	}
	return columns;
}

static void
tag_version(Writes *writes, Table *table, const RowVersion *row, uint64 columns)
{
	Digest	   *digests = palloc(list_length(table->tagged) * sizeof(Digest));
	uint64		signature = 0;
	ListCell   *cell;

	foreach(cell, table->tagged)
	{
		TaggedColumn *column = lfirst(cell);
		int			i = column->attnum - 1;
		Digest	   *digest = &digests[foreach_current_index(cell)];

		if (!row->known[i])
		{
			signature = ALL_BITS;
			continue;
		}
		*digest = row->nulls[i] ? txc_null_digest(column->attnum) :
			txc_digest(column, &column->hash, row->values[i]);
		signature |= txc_signature(*digest);
	}

	txc_write(writes, ROWS_TAG(table->relid), columns, signature);
	foreach(cell, table->tagged)
	{
		TaggedColumn *column = lfirst(cell);
		int			i = column->attnum - 1;

		if (!row->known[i])
		{
			txc_write(writes, WIDE_TAG(table->relid), COLUMN_BIT(column->attnum), ALL_BITS);
			continue;
		}
		txc_write(writes, txc_key_tag(table->relid, digests[foreach_current_index(cell)]),
				  columns, signature);
		for (int level = 0; level < column->bucket_levels && !row->nulls[i]; level++)
		{
			int			shift = column->first_shift + level * BUCKET_STEP;
			Digest		bucket = txc_bucket_digest(column->attnum, shift,
												   txc_ordinal(column->type, row->values[i]) >> shift);

			txc_write(writes, txc_key_tag(table->relid, bucket), columns, signature);
		}
	}
}

static void
list_row_key(Writes *writes, Table *table, TupleDesc descriptor, const RowVersion *row)
{
	StringInfoData key;
	ListCell   *cell;

	if (table->primary_key == NIL)
		txc_write_unlisted_row(writes, table->relid);
	if (!txc_wants_row_keys(writes, table->relid))
		return;

	initStringInfo(&key);
	foreach(cell, table->primary_key)
	{
		int			i = lfirst_int(cell) - 1;
		Oid			output;
		bool		is_varlena;

		if (!row->known[i] || row->nulls[i])
		{
			txc_write_unlisted_row(writes, table->relid);
			return;
		}
		if (foreach_current_index(cell) > 0)
			appendStringInfoChar(&key, '\0');
		getTypeOutputInfo(TupleDescAttr(descriptor, i)->atttypid, &output, &is_varlena);
		appendStringInfoString(&key, OidOutputFunctionCall(output, row->values[i]));
	}
	txc_write_row_key(writes, table->relid, &key);
}

static bool
same_primary_key(Table *table, TupleDesc descriptor, const RowVersion *old, const RowVersion *new)
{
	ListCell   *cell;

	foreach(cell, table->primary_key)
	{
		if (!is_unchanged(descriptor, old, new, lfirst_int(cell) - 1))
			return false;
	}
	return true;
}

static void
tag_update(Writes *writes, Table *table, TupleDesc descriptor, HeapTuple before, HeapTuple after)
{
	RowVersion *new = read_version(descriptor, after, true, NULL);
	RowVersion *old;
	uint64		columns = ALL_BITS;

	/* With no old tuple in the WAL, the replica identity did not change. */
	if (before == NULL)
		old = read_version(descriptor, after, false, table->identity);
	else
		old = read_version(descriptor, before, table->logs_whole_rows, table->identity);
	if (after != NULL)
		fill_from_old_version(descriptor, new, old);

	if (table->logs_whole_rows)
		columns = changed_columns(descriptor, old, new);
	if (columns == 0)
		return;

	tag_version(writes, table, old, columns);
	tag_version(writes, table, new, columns);
	list_row_key(writes, table, descriptor, new);
	if (!same_primary_key(table, descriptor, old, new))
		list_row_key(writes, table, descriptor, old);
}

void
txc_tag_row_change(Writes *writes, Relation relation, ReorderBufferChange *change)
{
	HeapTuple	before = DECODED_TUPLE(change->data.tp.oldtuple);
	HeapTuple	after = DECODED_TUPLE(change->data.tp.newtuple);
	TupleDesc	descriptor = RelationGetDescr(relation);
	Table	   *table;
	RowVersion *row;

	if (!txc_wants_rows(writes, RelationGetRelid(relation)))
		return;
	table = txc_table(RelationGetRelid(relation));

	if (change->action == REORDER_BUFFER_CHANGE_UPDATE)
	{
		tag_update(writes, table, descriptor, before, after);
		return;
	}
	if (change->action == REORDER_BUFFER_CHANGE_DELETE)
		row = read_version(descriptor, before, table->logs_whole_rows, table->identity);
	else
		row = read_version(descriptor, after, true, NULL);
	tag_version(writes, table, row, ALL_BITS);
	list_row_key(writes, table, descriptor, row);
}
