//! Reading rows by a key. A MAC shows that a row is genuine, but not that it is the one that was asked for:
//! whoever can write to the database can make a view that answers with any row. So each lookup repeats its
//! SQL condition in Rust, as `matches_query`.

use std::marker::PhantomData;

use diesel::query_builder::{AstPass, Query, QueryFragment, QueryId};
use diesel::query_dsl::methods::LoadQuery;
use diesel::sql_types::Text;
use diesel::{QueryResult, RunQueryDsl};

use super::connection::{Connection, MultiBackend};
use super::{Paged, Row, Stored, Tx};
use crate::support::error::Result;

impl Tx<'_> {
    pub(super) fn by_key<R: Row>(&mut self, key: &[&str]) -> Result<Option<R>> {
        self.unchecked_by_key(key)?.map(|stored| self.check(stored)).transpose()
    }

    /// `None` also for a row that fails its MAC.
    pub(super) fn intact_by_key<R: Row>(&mut self, key: &[&str]) -> Result<Option<R>> {
        Ok(self.unchecked_by_key(key)?.and_then(|stored| self.check(stored).ok()))
    }

    pub(super) fn unchecked_by_key<R: Row>(&mut self, key: &[&str]) -> Result<Option<Stored<R>>> {
        Ok(void_mismatched(R::with_key(key, self.connection)?, |row| row.has_key(key)).pop())
    }

    pub(super) fn stored<'q, R: Row>(
        &mut self,
        query: impl LoadQuery<'q, Connection, Stored<R>>,
        matches_query: impl Fn(&R) -> bool,
    ) -> Result<Vec<Stored<R>>> {
        Ok(void_mismatched(query.load(self.connection)?, matches_query))
    }

    pub(super) fn find_one<'q, R: Row>(
        &mut self,
        query: impl LoadQuery<'q, Connection, Stored<R>>,
        matches_query: impl Fn(&R) -> bool,
    ) -> Result<Option<R>> {
        self.stored(query, matches_query)?.pop().map(|stored| self.check(stored)).transpose()
    }

    /// Leaves out the rows that fail, so that one of them cannot hide the rest.
    pub(super) fn find_many<'q, R: Row>(
        &mut self,
        query: impl LoadQuery<'q, Connection, Stored<R>>,
        matches_query: impl Fn(&R) -> bool,
    ) -> Result<Vec<R>> {
        Ok(self
            .stored(query, matches_query)?
            .into_iter()
            .filter_map(|stored| self.check(stored).ok())
            .collect())
    }

    /// `query` asks for one row more than `limit`, which shows whether another page follows.
    pub(super) fn find_page<'q, R: Row>(
        &mut self,
        query: impl LoadQuery<'q, Connection, Stored<R>>,
        limit: i64,
        cursor: fn(&R) -> &String,
        matches_query: impl Fn(&R) -> bool,
    ) -> Result<Paged<R>> {
        let mut rows = self.stored(query, matches_query)?;
        let more = rows.len() as i64 > limit && rows.pop().is_some();
        let next_cursor = rows.last().filter(|_| more).map(|last| cursor(&last.unchecked).clone());
        Ok(Paged {
            items: rows.into_iter().filter_map(|stored| self.check(stored).ok()).collect(),
            next_cursor,
        })
    }
}

/// Zeroes the MAC of each row that the query did not ask for, so that every check refuses it.
fn void_mismatched<R>(mut rows: Vec<Stored<R>>, matches_query: impl Fn(&R) -> bool) -> Vec<Stored<R>> {
    for row in &mut rows {
        if !matches_query(&row.unchecked) {
            row.mac.fill(0);
        }
    }
    rows
}

/// A hand-written lookup by primary key. With two kinds of database, diesel rebuilds a query's SQL on each
/// use, which takes longer than SQLite needs to run this one.
pub(super) struct ByKey<'a, Columns> {
    select: &'static str,
    names: &'static [&'static str],
    values: &'a [&'a str],
    columns: PhantomData<Columns>,
}

impl<'a, Columns> ByKey<'a, Columns> {
    pub fn new(select: &'static str, names: &'static [&'static str], values: &'a [&'a str]) -> Self {
        Self { select, names, values, columns: PhantomData }
    }
}

impl<Columns> QueryFragment<MultiBackend> for ByKey<'_, Columns> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, MultiBackend>) -> QueryResult<()> {
        out.push_sql(self.select);
        for (index, (name, value)) in self.names.iter().zip(self.values).enumerate() {
            out.push_sql(if index == 0 { " WHERE " } else { " AND " });
            out.push_sql(name);
            out.push_sql(" = ");
            out.push_bind_param::<Text, _>(value)?;
        }
        Ok(())
    }
}

impl<Columns> QueryId for ByKey<'_, Columns> {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl<Columns> Query for ByKey<'_, Columns> {
    type SqlType = Columns;
}

impl<Columns> RunQueryDsl<Connection> for ByKey<'_, Columns> {}
