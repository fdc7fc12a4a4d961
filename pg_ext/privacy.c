/*
 * privacy.c
 *		Whether a report may be made from the values that a query meets as it runs.
 *
 * Keys taken at run time come from rows, and a report gives them away: as text
 * under explain, and otherwise as hashes that are easily guessed.  Views and
 * policies run over rows that the user is not meant to see.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "catalog/pg_namespace.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/acl.h"
#include "utils/rls.h"

#include "compat.h"
#include "reads.h"

static bool
has_correlated_subquery(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubLink) && contain_vars_of_level(((SubLink *) node)->subselect, 1))
		return true;
	return expression_tree_walker(node, has_correlated_subquery, NULL);
}

/* Such a subquery is run for the rows that the policy goes on to hide. */
void
txc_examine_policies(Reads *reads, List *policies)
{
	reads->probes_hidden_rows |= has_correlated_subquery((Node *) policies, NULL);
}

static bool
may_select(const Table *table, Bitmapset *columns)
{
	int			attnum = -1;

	if (SCHEMA_ACLCHECK(table->schema, GetUserId(), ACL_USAGE) != ACLCHECK_OK)
		return false;
	if (pg_class_aclcheck(table->relid, GetUserId(), ACL_SELECT) == ACLCHECK_OK)
		return true;
	while ((attnum = bms_next_member(columns, attnum)) >= 0)
	{
		if (attnum == WHOLE_ROW ||
			pg_attribute_aclcheck(table->relid, attnum, GetUserId(), ACL_SELECT) != ACLCHECK_OK)
			return false;
	}
	return true;
}

bool
txc_may_reveal_values(Reads *reads)
{
	bool		has_view = false;
	bool		has_row_security = false;
	ListCell   *cell;

	foreach(cell, reads->relations)
	{
		RelationUse *use = lfirst(cell);
		Table	   *table = txc_table(use->relid);

		if (table->kind == RELKIND_VIEW)
			has_view = true;
		else if (!may_select(table, use->columns))
			return false;
		has_row_security |= check_enable_rls(use->relid, InvalidOid, true) == RLS_ENABLED;
	}

	/* Within a view, the policies applied are those of its owner. */
	return !reads->probes_hidden_rows && !(has_view && has_row_security);
}
