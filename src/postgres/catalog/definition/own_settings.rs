//! Makes a block give what it would in any session of the database, whose time zone and forms may differ from the relay's.

use std::sync::Arc;

use super::Definition;
use crate::error::Result;
use crate::mapping::{Block, Fragment, Role, types};
use crate::postgres::Sql;
use crate::postgres::connect::{Untyped, pins};

impl Definition {
    /// The settings that bear on the text of this column.
    fn forms(&self, name: &str) -> Option<&'static [&'static str]> {
        let column = self.columns.iter().find(|column| column.name == name)?;
        let declared = self.declarations.get(name)?;
        let is_word = declared.is_text_like || declared.enum_labels.is_some();
        Some(if is_word { &[] } else { pins::text_forms_of(column.type_oid) })
    }

    fn may_follow_settings(&self, sql: &Fragment) -> bool {
        let is_bytes =
            |name: &str| self.columns.iter().any(|column| column.name == name && column.type_oid == types::BYTEA);
        sql.may_follow_settings(&self.name.name, |name| Some(!self.forms(name)?.is_empty() || is_bytes(name)))
    }

    /// `has_router` leaves plain columns to the router, which has its own forms for them.
    pub(super) async fn block_under_own_settings(&self, sql: &Sql, has_router: bool) -> Result<Arc<Block>> {
        let block = &self.block;
        let styled = |(_, sql): (String, &Fragment)| {
            let forms = self.forms(sql.name()?).filter(|forms| !forms.is_empty())?;
            Some((sql.name()?.to_owned(), forms))
        };
        let plain: Vec<(String, &[&str])> =
            if has_router { Vec::new() } else { block.record_expressions().filter_map(styled).collect() };
        if plain.is_empty() && !in_tables(&mut Block::clone(block)).any(|sql| self.may_follow_settings(sql)) {
            return Ok(block.clone());
        }
        let settings: Vec<String> = sql.query_one(include_str!("../sql/own_text_forms.sql"), &[]).await?.try_get(0)?;
        if settings.is_empty() {
            return Ok(block.clone());
        }
        let mut block = Block::clone(block);
        for (column, _) in plain.iter().filter(|(_, forms)| settings.iter().any(|name| forms.contains(&name.as_str())))
        {
            block.evaluate_column(column);
        }
        for fragment in in_tables(&mut block).filter(|sql| self.may_follow_settings(sql)) {
            let mut terms = Vec::new();
            // The other terms can still use an index.
            for term in fragment.terms() {
                let is_styled = self.may_follow_settings(&term);
                terms.push(if is_styled {
                    self.under_defaults(sql, &term, &settings).await?
                } else {
                    term.to_string()
                });
            }
            *fragment = fragment.written_as(terms.join(" and "));
        }
        Ok(Arc::new(block))
    }

    async fn under_defaults(&self, sql: &Sql, term: &Fragment, settings: &[String]) -> Result<String> {
        let mut literals = Vec::new();
        for literal in term.time_literals() {
            let type_name = if literal.is_timestamptz {
                Some("pg_catalog.timestamptz".to_owned())
            } else {
                self.zoned_type(sql, &term.with_parameter(&literal)).await?
            };
            literals.extend(type_name.map(|type_name| (literal, type_name)));
        }
        Ok(term.under_defaults(settings, &literals))
    }

    /// The type that Postgres gives `$1` in this expression, if the time zone may bear on how that is read.
    async fn zoned_type(&self, sql: &Sql, expression: &str) -> Result<Option<String>> {
        let query = format!(
            "select oid, pg_catalog.format_type(oid, -1) from (select) as one
            left join (select ({expression}) from {} limit 0) as tried on false
            join pg_catalog.pg_type on oid = pg_catalog.pg_typeof($1) and typtype <> 'e' and typcategory <> 'S'",
            self.name.to_sql()
        );
        match sql.query_opt(&query, &[&Untyped]).await {
            Ok(Some(row)) if pins::text_forms_of(row.try_get(0)?).contains(&"TimeZone") => Ok(row.try_get(1)?),
            // The place takes any type, or the expression is wrong, which is told where it is tried.
            Err(error) if error.is_of_class(&["0A", "22", "3F", "42"]) => Ok(None),
            outcome => outcome.map(|_| None),
        }
    }
}

/// What statements on the table itself evaluate, apart from marks.
fn in_tables(block: &mut Block) -> impl Iterator<Item = &mut Fragment> {
    let id = block.roles.get_mut(&Role::Id).filter(|sql| sql.name().is_none());
    id.into_iter().chain(&mut block.only).chain(&mut block.pending)
}
