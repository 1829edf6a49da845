//! Direct access to a site's database, with one interface for SQLite and PostgreSQL.

use std::fs;

use super::{Run, Schema, Site};

const SQLITE_FILES: [&str; 3] = ["keyward.db", "keyward.db-wal", "keyward.db-shm"];
const OWN_TABLES: &str = "FROM pg_tables WHERE schemaname = current_schema()";

impl Site {
    pub fn is_on_postgres(&self) -> bool {
        self.schema.is_some()
    }

    /// The value of the config's `database` setting.
    pub fn database(&self) -> String {
        self.schema.as_ref().map_or("keyward.db".into(), Schema::url)
    }

    /// Points the config at another database: `None` is the SQLite file.
    pub fn move_to(&mut self, schema: Option<Schema>) {
        self.schema = schema;
        self.reach_database_at(&self.database());
    }

    /// Sets the URL in the config. The test's own queries still use the direct connection.
    pub fn reach_database_at(&self, url: &str) {
        let config = self.read("keyward.toml");
        let line = config.lines().find(|line| line.starts_with("database = ")).unwrap();
        self.write("keyward.toml", config.replace(line, &format!("database = {url:?}")));
    }

    /// Runs SQL directly, bypassing the broker. SQLite's `x'00'` literals and the functions in `shims.sql`
    /// also work on PostgreSQL.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        match &self.schema {
            Some(schema) => schema.sql(&statements.replace(" x'", " bytea '\\x")),
            None => self
                .tool("sqlite3")
                .args(["-bail", "-cmd", ".timeout 20000", "keyward.db", statements])
                .succeeds()
                .trim()
                .into(),
        }
    }

    pub fn has_database(&self) -> bool {
        match &self.schema {
            Some(schema) => schema.sql(&format!("SELECT count(*) {OWN_TABLES}")) != "0",
            None => self.path("keyward.db").exists(),
        }
    }

    pub fn delete_database(&self) {
        match &self.schema {
            Some(schema) => {
                drop(schema.sql(&format!("DROP SCHEMA {0} CASCADE; CREATE SCHEMA {0}", schema.name)))
            }
            None => {
                for name in SQLITE_FILES {
                    let _ = fs::remove_file(self.path(name));
                }
            }
        }
    }

    /// Every row, as text.
    pub fn dump(&self) -> String {
        let query = "format('SELECT %L; SELECT t::text FROM %1$I t ORDER BY 1', tablename)";
        match &self.schema {
            Some(schema) => schema.sql(&format!("SELECT {query} {OWN_TABLES} ORDER BY 1 \\gexec")),
            None => self.sql(".dump"),
        }
    }

    /// What a stolen copy of the database contains: SQLite's files, or a dump of PostgreSQL's rows.
    pub fn stored_bytes(&self) -> Vec<u8> {
        match self.schema {
            Some(_) => self.dump().into(),
            None => SQLITE_FILES[..2].iter().flat_map(|name| fs::read(self.path(name))).flatten().collect(),
        }
    }

    /// Makes every insert into the table fail while the SQL `condition` holds.
    pub fn refuse_inserts(&self, table: &str, condition: &str) {
        let action = match self.schema {
            Some(_) => format!("EXECUTE FUNCTION refuse($${condition}$$)"),
            None => format!("WHEN {condition} BEGIN SELECT RAISE(ABORT, 'no room'); END"),
        };
        self.sql(&format!("CREATE TRIGGER refuse_{table} BEFORE INSERT ON {table} FOR EACH ROW {action}"));
    }

    /// Makes each update of a row fail if the `condition` on `OLD` and `NEW` holds.
    pub fn refuse_updates(&self, table: &str, condition: &str) {
        let action = match self.schema {
            Some(_) => "EXECUTE FUNCTION refuse('true')",
            None => "BEGIN SELECT RAISE(ABORT, 'no room'); END",
        };
        self.sql(&format!(
            "CREATE TRIGGER refuse_{table} BEFORE UPDATE ON {table} FOR EACH ROW WHEN ({condition}) {action}"
        ));
    }

    /// Makes every insert into the table do nothing, and succeed.
    pub fn swallow_inserts(&self, table: &str) {
        self.add_trigger(
            "BEFORE INSERT",
            table,
            if self.is_on_postgres() { "NULL" } else { "SELECT RAISE(IGNORE)" },
        );
    }

    /// `moment` is, for example, `AFTER INSERT`. On PostgreSQL, a `BEFORE INSERT` trigger also discards the
    /// row.
    pub fn add_trigger(&self, moment: &str, table: &str, statement: &str) {
        let trigger = format!("CREATE TRIGGER refuse_{table} {moment} ON {table} FOR EACH ROW");
        self.sql(&match self.schema {
            Some(_) => format!(
                "CREATE OR REPLACE FUNCTION on_{table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statement}; RETURN NULL; END $$;
                 {trigger} EXECUTE FUNCTION on_{table}()"
            ),
            None => format!("{trigger} BEGIN {statement}; END"),
        });
    }

    pub fn drop_trigger(&self, table: &str) {
        let place = if self.is_on_postgres() { format!("ON {table}") } else { String::new() };
        self.sql(&format!("DROP TRIGGER refuse_{table} {place}"));
    }
}
