//! Private PostgreSQL clusters, as `softhsm/postgres.sh` makes them.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Run, project_path, tool};

const DEFAULT_PORT: u16 = 6543;

/// A cluster for one test that needs PostgreSQL even when the suite runs on SQLite.
pub struct Cluster {
    pub folder: PathBuf,
    port: u16,
    /// A shell that removes the cluster when its standard input closes, which also happens if the tests are
    /// killed.
    supervisor: Child,
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(DEFAULT_PORT, |_| {})
    }

    /// `prepare` may put files into the cluster's folder, and settings into `more.conf` there.
    pub fn start_with(port: u16, prepare: impl FnOnce(&Path)) -> Self {
        let folder = TempDir::new().unwrap().keep();
        prepare(&folder);
        let commands = r#"trap 'remove_postgres "$1"' EXIT; start_postgres "$@" >&2; echo up; read -r _"#;
        let mut supervisor = script(commands, &folder);
        let mut supervisor =
            supervisor.arg(port.to_string()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let first_line = BufReader::new(supervisor.stdout.take().unwrap()).lines().next();
        let cluster = Self { folder, port, supervisor };
        assert!(first_line.is_some(), "PostgreSQL did not start");
        cluster
    }

    pub fn schema(&self) -> Schema {
        Schema::create(self.folder.clone(), self.port)
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join(format!(".s.PGSQL.{}", self.port))
    }

    /// Restarts with `--mode=immediate`, so that PostgreSQL goes through crash recovery.
    pub fn crash_and_restart(&self) {
        script(r#"control_postgres "$1" restart"#, &self.folder).succeeds();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // `wait` closes the shell's standard input first, which triggers the cleanup.
        drop(self.supervisor.wait());
    }
}

fn script(commands: &str, folder: &Path) -> Command {
    let mut shell = tool("bash");
    shell.args(["-ec", &format!(". \"$0\"; {commands}")]);
    shell.arg(project_path("softhsm/postgres.sh")).arg(folder);
    shell
}

/// The schema that holds one store within a cluster.
#[derive(Clone)]
pub struct Schema {
    cluster: PathBuf,
    port: u16,
    pub name: String,
}

impl Schema {
    /// A new schema in the suite's shared cluster, or `None` if the suite runs on SQLite.
    pub(super) fn of_suite() -> Option<Self> {
        std::env::var_os("KEYWARD_TEST_POSTGRES").map(|cluster| Self::create(cluster.into(), DEFAULT_PORT))
    }

    fn create(cluster: PathBuf, port: u16) -> Self {
        let schema = Self { cluster, port, name: format!("site_{:x}", fastrand::u64(..)) };
        schema.sql(&format!("CREATE SCHEMA {}", schema.name));
        schema
    }

    pub fn url(&self) -> String {
        format!("{}&host={}&port={}", self.url_at("keyward@"), self.cluster.display(), self.port)
    }

    /// A URL with the given `user:password@host` part. More parameters can be appended with `&`.
    pub fn url_at(&self, authority: &str) -> String {
        format!("postgres://{authority}/postgres?options=-csearch_path%3D{}", self.name)
    }

    /// Runs SQL, and returns the rows in the same format as `sqlite3`.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        let mut psql = tool(self.cluster.join("bin/psql"));
        psql.args([
            "--no-psqlrc",
            "--quiet",
            "--no-align",
            "--tuples-only",
            "--set=ON_ERROR_STOP=1",
            &self.url(),
        ]);
        psql.feed(format!("SET search_path = {}, shims;\n{statements}", self.name)).succeeds().trim().into()
    }
}
