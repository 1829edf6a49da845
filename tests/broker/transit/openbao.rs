//! A real OpenBao server: as the reference, and as a client that keyward unseals.

use std::fs::File;
use std::net::TcpListener;
use std::process::Child;

use super::*;

pub struct OpenBao {
    process: Child,
    pub api: Api,
}

impl OpenBao {
    /// Starts an in-memory dev server with transit mounted.
    pub fn reference(site: &Site) -> Self {
        let mut server = Self::start(site, "disable_clustering = true", |command, address| {
            command.args(["-dev", "-dev-no-store-token", "-dev-root-token-id=root"]);
            command.arg(format!("-dev-listen-address={address}"));
        });
        server.api.token = Some("root".into());
        wait_until("transit", || {
            server.api.post("/v1/sys/mounts/transit", json!({"type": "transit"})).status == 204
        });
        server
    }

    fn start(site: &Site, config: &str, adjust: impl FnOnce(&mut Command, &str)) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        site.write("bao.hcl", config.replace("ADDRESS", &address));
        let mut command = isolated(site, "bao");
        let log = File::create(site.path("bao.log")).unwrap();
        command.args(["server", "-config=bao.hcl"]).stdout(log.try_clone().unwrap()).stderr(log);
        adjust(&mut command, &address);
        let mut server =
            Self { process: command.spawn().unwrap(), api: Api::new(&format!("http://{address}"), None) };
        wait_until("OpenBao", || {
            assert_eq!(server.process.try_wait().unwrap(), None, "{}", site.read("bao.log"));
            site.read("bao.log").contains("server started!")
        });
        server
    }
}

impl Drop for OpenBao {
    fn drop(&mut self) {
        if self.process.kill().is_ok() {
            let _ = self.process.wait();
        }
    }
}

#[test]
fn keyward_differs_from_openbao_exactly_as_the_manual_says() {
    let broker = Broker::start();
    let reference = OpenBao::reference(&broker.site);
    // The script ends by sealing both.
    broker.add_passphrase("a long passphrase");
    let mut compare = script(&broker, "transit_differential.py");
    let printed = compare.env("BAO_ADDR", &reference.api.url).env("BAO_TOKEN", "root").succeeds();
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(report["not_in_the_table"], json!([]));
    assert_eq!(report["only_in_the_table"], json!([]));
    assert!(MANUAL.contains(&format!("sends {} requests", report["requests"])), "{}", report["requests"]);
}

#[test]
fn openbao_unseals_itself_also_after_the_key_and_the_master_rotate() {
    let broker = Broker::start();
    let key = Key::create(&broker.root, "unseal", json!({"cache_ttl": 0}));
    let token = allow(&broker, "openbao", "transit/unseal", &["encrypt", "decrypt"]).token.unwrap();
    let config = manual_blocks("hcl").replace("https://keyward.example:8750", &broker.root.url)
        + "storage \"pebbledb\" { path = \"bao\" }\ndisable_clustering = true\n"
        + "listener \"tcp\" {\n address = \"ADDRESS\"\n tls_disable = true\n}\n";
    let start = |config: &str| {
        OpenBao::start(&broker.site, config, |command, _| {
            command.env("BAO_TOKEN", &token);
        })
    };
    let unsealed = |server: &OpenBao, root: &str| {
        wait_until("OpenBao to unseal", || server.api.get("/v1/sys/health").status == 200);
        Api::new(&server.api.url, Some(root))
    };

    let server = start(&config);
    let root = server.api.put("/v1/sys/init", json!({"recovery_shares": 1, "recovery_threshold": 1}));
    let root = root.is(200).text("root_token");
    unsealed(&server, &root).post("/v1/cubbyhole/note", json!({"text": "kept"})).is(204);
    drop(server);
    let assert_restarts = |config: &str| {
        let server = start(config);
        assert_eq!(unsealed(&server, &root).get("/v1/cubbyhole/note").data()["text"], "kept");
    };
    assert_restarts(&config.replace("disable_renewal = true", ""));

    key.rotate();
    broker.rotate("master-keys");
    broker.wait_for_rewrap();
    assert!(broker.root.delete("/v1/sys/master-keys/1").status < 300);
    assert_restarts(&config);
    assert_eq!(broker.events("transit.decrypt")[0]["actor"], "openbao");
}
