//! nginx in front of a broker, at the path prefix `/keyward/` and with no other proxy setting.

use std::fs;
use std::net::TcpListener;
use std::process::Child;

use tempfile::TempDir;

use crate::support::*;

pub struct Nginx {
    /// The broker's address through nginx, with no slash at the end.
    pub url: String,
    process: Child,
    folder: TempDir,
}

impl Nginx {
    pub fn before(broker: &Broker) -> Self {
        // nginx cannot pick a free port itself, and another test may take the one that we pick.
        let started = (0..3).find_map(|_| Self::try_start(&broker.root.url));
        started.expect("nginx did not start; its errors are above")
    }

    /// One line for each, as in an access log.
    pub fn requests_outside_the_prefix(&self) -> String {
        fs::read_to_string(self.folder.path().join("outside.log")).unwrap()
    }

    fn try_start(upstream: &str) -> Option<Self> {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let folder = TempDir::new().unwrap();
        let config = format!(
            "daemon off;
            master_process off;
            pid nginx.pid;
            error_log stderr;
            events {{}}
            http {{
                access_log off;
                client_body_temp_path body;
                proxy_temp_path proxy;
                fastcgi_temp_path fastcgi;
                scgi_temp_path scgi;
                uwsgi_temp_path uwsgi;
                server {{
                    listen {address};
                    location /keyward/ {{ proxy_pass {upstream}/; }}
                    location / {{ access_log outside.log; return 404; }}
                }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = tool("nginx");
        // Debian puts it where only root's `PATH` looks.
        command.env("PATH", format!("{}:/usr/sbin", search_path()));
        command.args(["-c", "nginx.conf", "-p"]).arg(folder.path());
        let process = command.spawn().expect("cannot run nginx; softhsm/test installs it");
        let mut nginx = Self { url: format!("http://{address}/keyward"), process, folder };
        let is_listening = wait_for("nginx to listen", || match nginx.process.try_wait().unwrap() {
            Some(_) => Some(false),
            None => nginx.folder.path().join("nginx.pid").exists().then_some(true),
        });
        is_listening.then_some(nginx)
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}
