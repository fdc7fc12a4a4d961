/*
 * ddl.c
 *		The tags of a transaction's catalog changes.
 *
 * Catalog rows are not decoded, but the reorder buffer keeps the position of
 * each one that a transaction inserted or deleted, and the slot keeps them from
 * being vacuumed.  So we read the rows themselves.  That catches every kind of
 * DDL without knowing any command, and never sees what VACUUM and ANALYZE
 * overwrite in place.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/htup_details.h"
#include "catalog/namespace.h"
#include "catalog/pg_aggregate.h"
#include "catalog/pg_attrdef.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_default_acl.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_description.h"
#include "catalog/pg_enum.h"
#include "catalog/pg_event_trigger.h"
#include "catalog/pg_extension.h"
#include "catalog/pg_foreign_data_wrapper.h"
#include "catalog/pg_foreign_server.h"
#include "catalog/pg_foreign_table.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_init_privs.h"
#include "catalog/pg_largeobject.h"
#include "catalog/pg_largeobject_metadata.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_partitioned_table.h"
#include "catalog/pg_policy.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_publication.h"
#include "catalog/pg_publication_namespace.h"
#include "catalog/pg_publication_rel.h"
#include "catalog/pg_rewrite.h"
#include "catalog/pg_sequence.h"
#include "catalog/pg_statistic.h"
#include "catalog/pg_statistic_ext.h"
#include "catalog/pg_statistic_ext_data.h"
#include "catalog/pg_subscription_rel.h"
#include "catalog/pg_trigger.h"
#include "catalog/pg_type.h"
#include "catalog/pg_user_mapping.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "compat.h"
#include "table.h"
#include "writes.h"

/* A transaction and its committed subtransactions, sorted. */
typedef struct XidSet
{
	TransactionId *xids;
	int			count;
} XidSet;

/* Can a change to this relation not alter the result of a cacheable query? */
static bool
is_irrelevant(Oid relid)
{
	switch (relid)
	{
		case AggregateRelationId:	/* changes only along with pg_proc */
		case DefaultAclRelationId:
		case DependRelationId:
		case DescriptionRelationId:
		case EventTriggerRelationId:
		case ExtensionRelationId:
		case ForeignDataWrapperRelationId:
		case ForeignServerRelationId:
		case ForeignTableRelationId:
		case InitPrivsRelationId:
		case LargeObjectMetadataRelationId:
		case LargeObjectRelationId:
		case PublicationNamespaceRelationId:
		case PublicationRelRelationId:
		case PublicationRelationId:
		case SequenceRelationId:
		case StatisticExtDataRelationId:
		case StatisticExtRelationId:
		case StatisticRelationId:
		case SubscriptionRelRelationId:
		case TriggerRelationId:
		case UserMappingRelationId:
			return true;
		default:
			/* The rows of a user_catalog_table are decoded like any others. */
			return !IS_BUILT_IN(relid) || get_rel_relkind(relid) == RELKIND_TOASTVALUE;
	}
}

static bool
is_built_in_type_name(const char *name)
{
	return SearchSysCacheExists2(TYPENAMENSP, CStringGetDatum(name),
								 ObjectIdGetDatum(PG_CATALOG_NAMESPACE));
}

static bool
is_built_in_function_name(const char *name)
{
	CatCList   *overloads = SearchSysCacheList1(PROCNAMEARGSNSP, CStringGetDatum(name));
	bool		found = false;

	for (int i = 0; i < overloads->n_members; i++)
		found |= IS_BUILT_IN(((Form_pg_proc) GETSTRUCT(&overloads->members[i]->tuple))->oid);
	ReleaseSysCacheList(overloads);
	return found;
}

/* Readers carry no tags for what is built in, so overloading that reaches everything. */
static void
tag_function(Writes *writes, Form_pg_proc function)
{
	const char *name = NameStr(function->proname);

	if (isAnyTempNamespace(function->pronamespace))
		return;
	if (is_built_in_function_name(name) || is_built_in_type_name(name))
		txc_write_catalog(writes, EVERYTHING_TAG);
	else
		txc_write_catalog(writes, txc_name_tag(InvalidOid, name));
}

static void
tag_type(Writes *writes, Form_pg_type type)
{
	const char *name = NameStr(type->typname);

	if (isAnyTempNamespace(type->typnamespace))
		return;
	txc_write_catalog(writes, is_built_in_type_name(name) ? EVERYTHING_TAG :
					  txc_name_tag(InvalidOid, name));
}

static void
tag_type_by_oid(Writes *writes, Oid type)
{
	HeapTuple	tuple = SearchSysCache1(TYPEOID, ObjectIdGetDatum(type));

	/* If it is gone, its own row is among the changes. */
	if (!HeapTupleIsValid(tuple))
		return;
	tag_type(writes, (Form_pg_type) GETSTRUCT(tuple));
	ReleaseSysCache(tuple);
}

static void
tag_relation(Writes *writes, Form_pg_class relation)
{
	bool		is_private = relation->relpersistence == RELPERSISTENCE_TEMP ||
		relation->relnamespace == PG_TOAST_NAMESPACE;

	if (!is_private)
		txc_write_catalog(writes, txc_name_tag(relation->relnamespace, NameStr(relation->relname)));

	if (is_private || relation->relkind == RELKIND_INDEX ||
		relation->relkind == RELKIND_PARTITIONED_INDEX || relation->relkind == RELKIND_SEQUENCE)
		txc_ignore_relation(writes, relation->oid);
	else
		txc_write_whole_relation(writes, relation->oid);
}

static void
tag_constraint(Writes *writes, Form_pg_constraint constraint)
{
	if (OidIsValid(constraint->conrelid))
		txc_write_whole_relation(writes, constraint->conrelid);
	else
		tag_type_by_oid(writes, constraint->contypid);
}

static void
tag_schema(Writes *writes, Form_pg_namespace schema)
{
	const char *name = NameStr(schema->nspname);

	if (strncmp(name, "pg_temp_", 8) != 0 && strncmp(name, "pg_toast_temp_", 14) != 0)
		txc_write_catalog(writes, EVERYTHING_TAG);
}

static void
tag_catalog_row(Writes *writes, Oid catalog, void *row)
{
	switch (catalog)
	{
		case RelationRelationId:
			tag_relation(writes, row);
			break;
		case AttributeRelationId:
			txc_write_whole_relation(writes, ((Form_pg_attribute) row)->attrelid);
			break;
		case AttrDefaultRelationId:
			txc_write_whole_relation(writes, ((Form_pg_attrdef) row)->adrelid);
			break;
		case IndexRelationId:
			txc_write_whole_relation(writes, ((Form_pg_index) row)->indrelid);
			break;
		case InheritsRelationId:
			txc_write_whole_relation(writes, ((Form_pg_inherits) row)->inhparent);
			txc_write_whole_relation(writes, ((Form_pg_inherits) row)->inhrelid);
			break;
		case PartitionedRelationId:
			txc_write_whole_relation(writes, ((Form_pg_partitioned_table) row)->partrelid);
			break;
		case PolicyRelationId:
			txc_write_whole_relation(writes, ((Form_pg_policy) row)->polrelid);
			break;
		case RewriteRelationId:
			txc_write_whole_relation(writes, ((Form_pg_rewrite) row)->ev_class);
			break;
		case ConstraintRelationId:
			tag_constraint(writes, row);
			break;
		case ProcedureRelationId:
			tag_function(writes, row);
			break;
		case TypeRelationId:
			tag_type(writes, row);
			break;
		case EnumRelationId:
			tag_type_by_oid(writes, ((Form_pg_enum) row)->enumtypid);
			break;
		case NamespaceRelationId:
			tag_schema(writes, row);
			break;
		default:
			txc_write_catalog(writes, EVERYTHING_TAG);
	}
}

static XidSet
committed_xids(ReorderBufferTXN *txn)
{
	XidSet		set = {.count = 1};
	dlist_iter	iter;

	dlist_foreach(iter, &txn->subtxns)
		set.count++;
	set.xids = palloc(set.count * sizeof(TransactionId));
	set.xids[0] = txn->xid;
	set.count = 1;
	dlist_foreach(iter, &txn->subtxns)
		set.xids[set.count++] = dlist_container(ReorderBufferTXN, node, iter.cur)->xid;
	qsort(set.xids, set.count, sizeof(TransactionId), xidComparator);
	return set;
}

static bool
contains_xid(const XidSet *set, TransactionId xid)
{
	return bsearch(&xid, set->xids, set->count, sizeof(TransactionId), xidComparator) != NULL;
}

/* Returns NULL if the change to that row was rolled back to a savepoint. */
static HeapTuple
fetch_changed_row(Relation catalog, ItemPointer position, const XidSet *committed)
{
	HeapTupleData tuple = {.t_self = *position};
	HeapTuple	copy = NULL;
	Buffer		buffer;

	if (ItemPointerGetBlockNumber(position) >= RelationGetNumberOfBlocks(catalog) ||
		!heap_fetch(catalog, SnapshotAny, &tuple, &buffer, false))
		return NULL;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	if (contains_xid(committed, HeapTupleHeaderGetRawXmin(tuple.t_data)) ||
		contains_xid(committed, HeapTupleHeaderGetRawXmax(tuple.t_data)) ||
		(tuple.t_data->t_infomask & HEAP_XMAX_IS_MULTI))
		copy = heap_copytuple(&tuple);
	UnlockReleaseBuffer(buffer);
	return copy;
}

static bool
tag_catalog_change(Writes *writes, ReorderBufferChange *change, const XidSet *committed)
{
	Oid			relid;
	Relation	catalog;
	HeapTuple	row;

	/* Other databases can change shared catalogs unseen, so the pincushion polls those. */
	if (FILE_IS_SHARED(TUPLECID_FILE(change)))
		return false;
	relid = FILE_RELID(TUPLECID_FILE(change));
	if (OidIsValid(relid) && is_irrelevant(relid))
		return false;

	/* If the catalog has since been rewritten, the position means nothing. */
	catalog = OidIsValid(relid) ? table_open(relid, AccessShareLock) : NULL;
	if (catalog == NULL || !FILES_EQUAL(RELATION_FILE(catalog), TUPLECID_FILE(change)))
		txc_write_catalog(writes, EVERYTHING_TAG);
	else if ((row = fetch_changed_row(catalog, &change->data.tuplecid.tid, committed)) != NULL)
		tag_catalog_row(writes, relid, GETSTRUCT(row));
	if (catalog != NULL)
		table_close(catalog, AccessShareLock);
	return true;
}

bool
txc_tag_catalog_changes(Writes *writes, ReorderBufferTXN *txn)
{
	XidSet		committed;
	MemoryContext scratch;
	MemoryContext caller;
	dlist_iter	iter;
	bool		changed = false;

	if (dlist_is_empty(&txn->tuplecids))
		return false;

	committed = committed_xids(txn);
	scratch = AllocSetContextCreate(CurrentMemoryContext, "txcache DDL", ALLOCSET_DEFAULT_SIZES);
	caller = MemoryContextSwitchTo(scratch);
	dlist_foreach(iter, &txn->tuplecids)
	{
		changed |= tag_catalog_change(writes, dlist_container(ReorderBufferChange, node, iter.cur),
									  &committed);
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
	return changed;
}
