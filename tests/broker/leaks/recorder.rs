//! A relay in front of a broker that records what clients send, as a TLS proxy's log might.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::*;

pub struct Recorder {
    pub url: String,
    sent: Arc<Mutex<Vec<u8>>>,
}

impl Recorder {
    pub fn in_front_of(broker: &Broker) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let address = broker.root.url.replace("http://", "");
        let sent = Arc::new(Mutex::new(Vec::new()));
        let record = sent.clone();
        thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let mut server = TcpStream::connect(&address).unwrap();
                let mut from_server = server.try_clone().unwrap();
                let mut to_client = client.try_clone().unwrap();
                thread::spawn(move || io::copy(&mut from_server, &mut to_client));
                let mut buffer = [0; 4096];
                while let Ok(length @ 1..) = client.read(&mut buffer) {
                    record.lock().extend(&buffer[..length]);
                    server.write_all(&buffer[..length]).unwrap();
                }
                drop(server.shutdown(Shutdown::Both));
            }
        });
        Self { url, sent }
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.sent.lock().clone()).unwrap()
    }

    pub fn last_body(&self) -> Value {
        serde_json::from_str(self.text().rsplit_once("\r\n\r\n").unwrap().1).unwrap()
    }
}
