//! Private PostgreSQL clusters, as `softhsm/postgres.sh` makes them.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Run, project_path, tool};

const USUAL_PORT: u16 = 6543;

/// For a test that needs PostgreSQL whatever the suite is being run on.
pub struct Cluster {
    pub folder: PathBuf,
    port: u16,
    /// Removes the cluster when its standard input closes, so also if the tests are killed.
    keeper: Child,
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(USUAL_PORT, |_| {})
    }

    /// `prepare` may put files into the cluster's folder, and settings into `more.conf` there.
    pub fn start_with(port: u16, prepare: impl FnOnce(&Path)) -> Self {
        let folder = TempDir::new().unwrap().keep();
        prepare(&folder);
        let commands = r#"trap 'remove_postgres "$1"' EXIT; start_postgres "$@" >&2; echo up; read -r _"#;
        let mut keeper = script(commands, &folder);
        let mut keeper =
            keeper.arg(port.to_string()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(keeper.stdout.take().unwrap()).lines().next();
        let cluster = Self { folder, port, keeper };
        assert!(said.is_some(), "PostgreSQL did not start");
        cluster
    }

    pub fn schema(&self) -> Schema {
        Schema::create(self.folder.clone(), self.port)
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join(format!(".s.PGSQL.{}", self.port))
    }

    /// With `--mode=immediate`, so that it comes back through crash recovery.
    pub fn crash_and_restart(&self) {
        script(r#"control_postgres "$1" restart"#, &self.folder).succeeds();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // This closes its standard input first.
        drop(self.keeper.wait());
    }
}

fn script(commands: &str, folder: &Path) -> Command {
    let mut shell = tool("bash");
    shell.args(["-ec", &format!(". \"$0\"; {commands}")]);
    shell.arg(project_path("softhsm/postgres.sh")).arg(folder);
    shell
}

/// One broker's part of a cluster.
#[derive(Clone)]
pub struct Schema {
    cluster: PathBuf,
    port: u16,
    pub name: String,
}

impl Schema {
    /// `None` while the suite is being run on SQLite.
    pub(super) fn of_suite() -> Option<Self> {
        std::env::var_os("KEYWARD_TEST_POSTGRES").map(|cluster| Self::create(cluster.into(), USUAL_PORT))
    }

    fn create(cluster: PathBuf, port: u16) -> Self {
        let schema = Self { cluster, port, name: format!("site_{:x}", fastrand::u64(..)) };
        schema.sql(&format!("CREATE SCHEMA {}", schema.name));
        schema
    }

    pub fn url(&self) -> String {
        format!("{}&host={}&port={}", self.url_at("keyward@"), self.cluster.display(), self.port)
    }

    /// Further parameters can follow, each after an `&`.
    pub fn url_at(&self, authority: &str) -> String {
        format!("postgres://{authority}/postgres?options=-csearch_path%3D{}", self.name)
    }

    /// Prints as `sqlite3` does.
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
