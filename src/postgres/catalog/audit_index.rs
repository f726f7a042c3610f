//! Whether a table has an index by which it can be audited.

use crate::error::Result;
use crate::mapping::{AuditIndex, Fragment, Role, Table, types};
use crate::pgoutput::Column;
use crate::postgres::Sql;

pub(super) async fn find(sql: &Sql, table: &Table) -> Result<Option<AuditIndex>> {
    let columns = &table.columns;
    let declared = |column: &Column| table.declared(&column.name);
    let is_indexed = |column: &&Column| declared(column).leads_index && !declared(column).is_generated;
    let counters = columns.iter().filter(|column| declared(column).counts_up);
    let candidates = table.column(Role::Seq).into_iter().chain(counters).chain(table.column(Role::Id));
    if let Some(serial) = candidates.filter(is_indexed).find(|column| types::is_integer(column.type_oid)) {
        return Ok(Some(AuditIndex::Serial(serial.name.clone())));
    }
    let Some((status, leading)) = table.status.as_ref().and_then(|status| Some((status, status.leading_column()?)))
    else {
        return Ok(None);
    };
    let query = "select array(select pg_get_expr(indpred, indrelid) from pg_index
        where indrelid = $1 and indisvalid and indpred is not null)";
    let predicates: Vec<String> = sql.query_one(query, &[&table.oid]).await?.try_get(0)?;
    let has_partial_index =
        predicates.iter().flat_map(|text| Fragment::parse(text)).any(|predicate| status.is_covered_by(&predicate));
    let has_index = columns.iter().filter(is_indexed).any(|column| column.name == leading);
    Ok((has_index || has_partial_index).then_some(AuditIndex::Status))
}
