//! Connecting to PostgreSQL: TLS, passwords and malformed URLs.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;

fn make_certificate(folder: &Path, name: &str) {
    tool("openssl")
        .current_dir(folder)
        .args([
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-noenc",
            "-subj",
            "/CN=db",
        ])
        .args([
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-keyout",
            &format!("{name}.key"),
            "-out",
            &format!("{name}.pem"),
        ])
        .succeeds();
}

#[test]
fn tls_is_verified_and_the_password_comes_from_a_file() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let cluster = Cluster::start_with(port, |folder| {
        for name in ["server", "untrusted"] {
            make_certificate(folder, name);
        }
        let settings = "listen_addresses = '127.0.0.1'\nssl = on\nssl_cert_file = '../server.pem'\nssl_key_file = '../server.key'";
        fs::write(folder.join("more.conf"), settings).unwrap();
    });
    let schema = cluster.schema();
    schema.sql(&format!(
        "CREATE ROLE plain LOGIN PASSWORD 'Zq7Zq7'; ALTER SCHEMA {} OWNER TO plain",
        schema.name
    ));
    let site = Site::on(Some(schema.clone()));
    let reach = |site: &Site, user: &str, ca: &str, more: &str| {
        let url = schema.url_at(&format!("{user}:{port}"));
        let ca = cluster.folder.join(ca);
        site.reach_database_at(&format!("{url}&sslmode=verify-full&sslrootcert={}{more}", ca.display()));
    };
    for (user, ca, more, words) in [
        ("plain:Zq7Zq7@127.0.0.1", "untrusted.pem", "", "certificate verify failed"),
        ("plain:Zq7Zq7@another.example", "server.pem", "&hostaddr=127.0.0.1", "does not match host name"),
        ("plain:Zq7wrong@127.0.0.1", "server.pem", "", "password authentication failed"),
    ] {
        reach(&site, user, ca, more);
        assert!(!site.offline(&["init"]).fails(words).stderr.contains("Zq7"));
    }
    assert!(!site.has_database());

    reach(&site, "plain:Zq7Zq7@127.0.0.1", "server.pem", "");
    let mut broker = site.init(&[]).serve();
    cluster.crash_and_restart();
    wait_until("its return", || broker.log().contains("the database is back"));
    broker.stop();
    assert!(!broker.log().contains("Zq7"));

    reach(&broker.site, "plain@127.0.0.1", "server.pem", "");
    broker.site.write("pgpass", "*:*:*:plain:Zq7Zq7\n");
    fs::set_permissions(broker.site.path("pgpass"), fs::Permissions::from_mode(0o600)).unwrap();
    broker.resume_with(|command| _ = command.env("PGPASSFILE", "pgpass"));
    assert_eq!(broker.cli(&["status"]).json()["keys"]["replicas"].as_array().unwrap().len(), 1);
    assert_eq!(
        schema.sql(
            "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'plain'"
        ),
        "t"
    );
}

#[test]
fn no_mistake_in_a_url_shows_its_password() {
    let cluster = Cluster::start();
    let schema = cluster.schema();
    let site = Site::on(Some(schema.clone()));
    // These parameters override whatever libpq parses as the host, so a malformed URL reaches only the
    // test's cluster.
    let here = schema.url().split_once('&').unwrap().1.to_owned();
    for mistake in [
        "postgres://nobody:Zq7@/db?",
        "postgres://u:Zq7%zz@/db?",
        "postgres://u:Zq7%00@/db?",
        "postgres://u:Zq7\"Zq7%@/db?",
        "postgres://u:Zq7@Zq7@/db?",
        "postgres://u:Zq7/Zq7@/db?",
        "postgres://u:Zq7?Zq7@/db?",
        "postgres://u:Zq7@[::1/db?",
        "postgres://u:Zq7@/db?sslmode=Zq7&",
        "postgres:///db?password=Zq7&Zq7&",
        "postgres:///db?password=Zq7=Zq7&",
        "postgres://keyward@/db&password=Zq7?",
        "postgres:///db?user=u;password=Zq7&",
        "postgres:/u:Zq7@/db?",
        "postgres//u:Zq7@/db?",
        "mysql://u:Zq7@/db?",
        "user=u password=Zq7 ",
    ] {
        let url = format!("{mistake}{here}");
        site.reach_database_at(&url);
        for ran in
            [site.offline(&["serve"]).run(), keyward().args(["dev", "--database", &url, "--", "true"]).run()]
        {
            assert!(!ran.status.success() && ran.stderr.contains("database"), "{mistake}: {ran:?}");
            assert!(!format!("{ran:?}").contains("Zq7"), "{mistake}: {ran:?}");
        }
    }
    site.reach_database_at(&schema.url().replace(&schema.name, "misspelt"));
    site.offline(&["init"]).fails("no schema on the search path");
}
