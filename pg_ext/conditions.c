/*
 * conditions.c
 *		Picks out of a scan's quals the conditions that keys can express.
 *
 * The quals are used, not the access method, so a sequential scan is as precise
 * as an index scan.  Leaving a qual out only widens the set of rows.
 */
#include "postgres.h"

#include "access/hash.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "conditions.h"

/* Where a qual stands, which decides what its Vars mean. */
typedef struct Place
{
	Scan	   *scan;
	NestLoop   *join;			/* NULL for the scan's own quals */
	Table	   *table;
} Place;

static Condition *read_qual(Expr *qual, const Place *place);

static Expr *
strip_relabeling(Expr *expr)
{
	while (expr != NULL && IsA(expr, RelabelType))
		expr = ((RelabelType *) expr)->arg;
	return expr;
}

/* If "expr" is a column of "varno", what that column is in "targets"; else NULL. */
static Expr *
follow_var(Expr *expr, int varno, List *targets)
{
	TargetEntry *target;

	expr = strip_relabeling(expr);
	if (expr == NULL || !IsA(expr, Var) || ((Var *) expr)->varno != varno)
		return NULL;
	target = get_tle_by_resno(targets, ((Var *) expr)->varattno);
	return target ? target->expr : NULL;
}

static TaggedColumn *
as_column(Expr *expr, const Place *place)
{
	TaggedColumn *column;

	if (place->join != NULL)
	{
		Plan	   *inner = innerPlan(place->join);

		expr = follow_var(expr, INNER_VAR, inner->targetlist);
		if (IsA(inner, Material))
			expr = follow_var(expr, OUTER_VAR, outerPlan(inner)->targetlist);
	}
	if (IsA(place->scan, IndexOnlyScan))
		expr = follow_var(expr, INDEX_VAR, ((IndexOnlyScan *) place->scan)->indextlist);

	expr = strip_relabeling(expr);
	if (expr == NULL || !IsA(expr, Var) || ((Var *) expr)->varno != place->scan->scanrelid)
		return NULL;
	column = txc_tagged_column(place->table, ((Var *) expr)->varattno);
	return column != NULL && column->indexed_validly ? column : NULL;
}

/* Notes what the condition's value needs.  Returns true if it varies by scanned row. */
static bool
varies_by_row(Node *node, Condition *condition)
{
	if (node == NULL)
		return false;
	switch (nodeTag(node))
	{
		case T_Var:
			condition->uses_outer_row = true;
			return ((Var *) node)->varno != OUTER_VAR;
		case T_Param:
			if (((Param *) node)->paramkind == PARAM_EXEC)
				condition->parameters = lappend(condition->parameters, node);
			return false;
		case T_SubPlan:
		case T_AlternativeSubPlan:
			return true;
		case T_Const:
		case T_List:
		case T_RelabelType:
			break;
		case T_ArrayExpr:
			condition->can_fail |= ((ArrayExpr *) node)->multidims;
			break;
		default:
			condition->can_fail = true;
	}
	return expression_tree_walker(node, varies_by_row, condition);
}

static Condition *
make_condition(ConditionKind kind, TaggedColumn *column, Expr *value, Oid value_type)
{
	Condition  *condition = palloc0(sizeof(Condition));

	condition->kind = kind;
	condition->column = column;
	condition->value = strip_relabeling(value);
	condition->value_type = value_type;
	condition->hash = column ? &column->hash : NULL;
	return varies_by_row((Node *) value, condition) ? NULL : condition;
}

/* Values that the operator calls equal must hash alike, on both sides. */
static Condition *
read_equality(ConditionKind kind, TaggedColumn *column, Oid operator, Oid collation, Expr *value)
{
	Condition  *condition;
	Oid			column_type;
	Oid			value_type;
	Oid			hash;

	if (!op_in_opfamily(operator, column->hash_family) || !op_strict(operator))
		return NULL;
	if (collation != column->collation &&
		!(OidIsValid(collation) && IS_BUILT_IN(operator) && get_collation_isdeterministic(collation)))
		return NULL;
	op_input_types(operator, &column_type, &value_type);
	if (column_type != column->hash_type)
		return NULL;

	condition = make_condition(kind, column, value, value_type);
	if (condition == NULL || value_type == column_type)
		return condition;
	hash = get_opfamily_proc(column->hash_family, value_type, value_type, HASHSTANDARD_PROC);
	if (!txc_is_compiled(hash))
		return NULL;
	condition->hash = palloc(sizeof(FmgrInfo));
	fmgr_info(hash, condition->hash);
	return condition;
}

static bool
is_integer(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

static Condition *
read_bound(TaggedColumn *column, Oid operator, Expr *value)
{
	int			strategy = get_op_opfamily_strategy(operator, column->order_family);
	Condition  *condition;
	Oid			column_type;
	Oid			value_type;

	op_input_types(operator, &column_type, &value_type);
	if (strategy == InvalidStrategy || strategy == BTEqualStrategyNumber ||
		column_type != column->type ||
		(value_type != column_type && !(is_integer(value_type) && is_integer(column_type))))
		return NULL;

	condition = make_condition(strategy < BTEqualStrategyNumber ? CONDITION_UPPER_BOUND :
							   CONDITION_LOWER_BOUND, column, value, value_type);
	if (condition != NULL)
		condition->exclusive = strategy == BTLessStrategyNumber || strategy == BTGreaterStrategyNumber;
	return condition;
}

static Condition *
read_comparison(OpExpr *comparison, const Place *place)
{
	Oid			operator = comparison->opno;
	TaggedColumn *column;
	Condition  *condition;
	Expr	   *value;

	if (list_length(comparison->args) != 2)
		return NULL;
	column = as_column(linitial(comparison->args), place);
	value = lsecond(comparison->args);
	if (column == NULL)
	{
		column = as_column(lsecond(comparison->args), place);
		value = linitial(comparison->args);
		operator = column ? get_commutator(operator) : InvalidOid;
	}
	if (!OidIsValid(operator))
		return NULL;

	condition = read_equality(CONDITION_EQUALS, column, operator, comparison->inputcollid, value);
	if (condition == NULL && column->bucket_levels > 0)
		condition = read_bound(column, operator, value);
	return condition;
}

static Condition *
read_membership(ScalarArrayOpExpr *test, const Place *place)
{
	TaggedColumn *column = as_column(linitial(test->args), place);

	if (column == NULL || !test->useOr)
		return NULL;
	return read_equality(CONDITION_EQUALS_ANY, column, test->opno, test->inputcollid,
						 lsecond(test->args));
}

static Condition *
read_null_test(NullTest *test, const Place *place)
{
	TaggedColumn *column = as_column(test->arg, place);

	if (column == NULL || test->nulltesttype != IS_NULL || test->argisrow)
		return NULL;
	return make_condition(CONDITION_IS_NULL, column, NULL, InvalidOid);
}

/* The planner writes "flag = true" as "flag", and "flag = false" as "NOT flag". */
static Condition *
read_flag(Expr *flag, bool value, const Place *place)
{
	TaggedColumn *column = as_column(flag, place);

	if (column == NULL || column->type != BOOLOID)
		return NULL;
	return make_condition(CONDITION_EQUALS, column, (Expr *) makeBoolConst(value, false), BOOLOID);
}

static Condition *
combine(ConditionKind kind, List *parts)
{
	Condition  *condition;

	if (list_length(parts) <= 1)
		return parts != NIL ? linitial(parts) : NULL;
	condition = make_condition(kind, NULL, NULL, InvalidOid);
	condition->parts = parts;
	return condition;
}

static List *
read_quals(List *quals, const Place *place)
{
	List	   *parts = NIL;
	ListCell   *cell;

	foreach(cell, quals)
	{
		Condition  *part = read_qual(lfirst(cell), place);

		if (part != NULL)
			parts = lappend(parts, part);
	}
	return parts;
}

static Condition *
read_logic(BoolExpr *logic, const Place *place)
{
	List	   *parts;

	if (logic->boolop == NOT_EXPR)
		return read_flag(linitial(logic->args), false, place);
	parts = read_quals(logic->args, place);
	if (logic->boolop == AND_EXPR)
		return combine(CONDITION_AND, parts);
	return list_length(parts) == list_length(logic->args) ? combine(CONDITION_OR, parts) : NULL;
}

/* Returns NULL if keys cannot express the qual. */
static Condition *
read_qual(Expr *qual, const Place *place)
{
	switch (nodeTag(qual))
	{
		case T_OpExpr:
			return read_comparison((OpExpr *) qual, place);
		case T_ScalarArrayOpExpr:
			return read_membership((ScalarArrayOpExpr *) qual, place);
		case T_NullTest:
			return read_null_test((NullTest *) qual, place);
		case T_BoolExpr:
			return read_logic((BoolExpr *) qual, place);
		default:
			return read_flag(qual, true, place);
	}
}

static List *
index_quals(Scan *scan)
{
	switch (nodeTag(scan))
	{
		case T_IndexScan:
			return ((IndexScan *) scan)->indexqualorig;
		case T_IndexOnlyScan:
			return ((IndexOnlyScan *) scan)->recheckqual;
		case T_BitmapHeapScan:
			return ((BitmapHeapScan *) scan)->bitmapqualorig;
		default:
			return NIL;
	}
}

Condition *
txc_scan_condition(Scan *scan, NestLoop *join, Table *table)
{
	Place		at_scan = {scan, NULL, table};
	Place		at_join = {scan, join, table};
	List	   *parts = list_concat(read_quals(index_quals(scan), &at_scan),
									read_quals(scan->plan.qual, &at_scan));

	/* Whatever the type of a nested loop, inner rows that match nothing do not count. */
	if (join != NULL)
		parts = list_concat(parts, read_quals(join->join.joinqual, &at_join));
	return combine(CONDITION_AND, parts);
}

List *
txc_condition_parameters(Condition *condition)
{
	List	   *parameters = list_copy(condition->parameters);
	ListCell   *cell;

	foreach(cell, condition->parts)
		parameters = list_concat_unique(parameters, txc_condition_parameters(lfirst(cell)));
	return parameters;
}

bool
txc_condition_uses_outer_row(Condition *condition)
{
	ListCell   *cell;

	foreach(cell, condition->parts)
	{
		if (txc_condition_uses_outer_row(lfirst(cell)))
			return true;
	}
	return condition->uses_outer_row;
}
