//! A TCP relay between one node and its test's cluster, which can fail as a network does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::{Condvar, Mutex};

use crate::support::*;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Network {
    #[default]
    Working,
    /// Closes every connection, new ones too.
    Closing,
    /// Forwards nothing, but keeps connections open.
    BlackHole,
    /// Like `BlackHole`, but only for the `LISTEN` connection, so that queries still work.
    NoNotifications,
}

#[derive(Default)]
struct Shared {
    network: Mutex<Network>,
    changed: Condvar,
    nodes: Mutex<Vec<TcpStream>>,
}

pub struct Relay(Arc<Shared>);

impl Relay {
    /// Starts a relay, and points the site's config at it.
    pub fn between(site: &Site, cluster: &Cluster) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let socket = cluster.socket();
        let direct = site.database();
        let address = format!("@{}/", listener.local_addr().unwrap());
        site.reach_database_at(&direct.split_once("&host=").unwrap().0.replace("@/", &address));
        let relay = Self(Arc::default());
        let shared = relay.0.clone();
        thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let network = shared.network.lock();
                if *network != Network::Closing
                    && let Ok(server) = UnixStream::connect(&socket)
                {
                    join(&shared, node, server);
                }
            }
        });
        relay
    }

    pub fn set(&self, network: Network) {
        *self.0.network.lock() = network;
        if network == Network::Closing {
            for node in self.0.nodes.lock().drain(..) {
                let _ = node.shutdown(Shutdown::Both);
            }
        }
        self.0.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set(Network::Closing);
    }
}

fn join(shared: &Arc<Shared>, node: TcpStream, server: UnixStream) {
    node.set_nodelay(true).unwrap();
    shared.nodes.lock().push(node.try_clone().unwrap());
    let ends = Arc::new((node, server));
    let listens = Arc::new(AtomicBool::new(false));
    for towards_server in [true, false] {
        let shared = shared.clone();
        let ends = ends.clone();
        let listens = listens.clone();
        thread::spawn(move || {
            let (node, server) = &*ends;
            if towards_server {
                pump(&shared, &listens, node, server)
            } else {
                pump(&shared, &listens, server, node)
            }
            let _ = node.shutdown(Shutdown::Both);
            let _ = server.shutdown(Shutdown::Both);
        });
    }
}

fn pump(shared: &Shared, listens: &AtomicBool, mut from: impl Read, mut to: impl Write) {
    let mut buffer = [0; 16_384];
    loop {
        let length = from.read(&mut buffer).unwrap_or(0);
        let bytes = &buffer[..length];
        listens.fetch_or(bytes.windows(7).any(|word| word == b"LISTEN "), SeqCst);
        shared.changed.wait_while(&mut shared.network.lock(), |network| {
            *network == Network::BlackHole || (*network == Network::NoNotifications && listens.load(SeqCst))
        });
        if bytes.is_empty() || to.write_all(bytes).is_err() {
            return;
        }
    }
}
