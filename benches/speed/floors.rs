//! Baselines ("floors"): the rates of bare HTTP, token calls and signatures, without keyward.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use actix_web::{App, HttpServer, rt, web};
use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::mechanism::Mechanism;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::object::Attribute;
use cryptoki::session::UserType;
use cryptoki::types::AuthPin;
use openssl::ec::{EcGroup, EcKey};
use openssl::ecdsa::EcdsaSig;
use openssl::nid::Nid;
use openssl::rsa::{Padding, Rsa};
use serde::{Deserialize, Serialize};

use crate::load::{rounds, seconds};
use crate::median;
use crate::servers::{Server, text};

pub const HTTP: &str = "http-floor";
pub const TOKEN: &str = "token-floor";
/// The broker's default number of token sessions. Each runs on its own thread.
pub const SESSIONS: usize = 8;

#[derive(Serialize, Deserialize)]
struct Echo {
    plaintext: String,
}

pub fn serve_echo(address: &str) {
    let app = || {
        App::new()
            .route("/", web::get().to(async || "up"))
            .route("/echo", web::post().to(async |body: web::Json<Echo>| body))
    };
    let server =
        HttpServer::new(app).tcp_nodelay(true).shutdown_timeout(0).bind(address).expect("the port is free");
    rt::System::new().block_on(async { server.run().await }).expect("the floor serves");
}

/// Unwraps per second on the broker's token, each followed by a wrap if `and_wrap` is set. It runs in a
/// child process, since SoftHSM2 is configured through the environment.
pub fn token_rate(broker: &Server, and_wrap: bool) -> f64 {
    let dev = broker.dev_json();
    let mut command = Command::new(env::current_exe().expect("this program"));
    command.args([TOKEN, &text(&dev, "/module"), if and_wrap { "and-wrap" } else { "alone" }]);
    let output = command
        .env("SOFTHSM2_CONF", text(&dev, "/softhsm_conf"))
        .env("PIN", text(&dev, "/pin"))
        .output()
        .expect("it starts");
    String::from_utf8_lossy(&output.stdout).trim().parse().unwrap_or_else(|_| panic!("{output:?}"))
}

pub fn print_token_rate(module: &str, and_wrap: bool) {
    let measure = || -> Result<f64, cryptoki::error::Error> {
        let library = Pkcs11::new(module)?;
        library.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))?;
        let slot = library.get_slots_with_initialized_token()?[0];
        let first = library.open_rw_session(slot)?;
        first.login(UserType::User, Some(&AuthPin::from(env::var("PIN").unwrap_or_default())))?;
        // Match how the broker holds a master key: a private, sensitive session object.
        let template = [
            Attribute::ValueLen(32.into()),
            Attribute::Token(false),
            Attribute::Private(true),
            Attribute::Sensitive(true),
        ];
        let key = first.generate_key(&Mechanism::AesKeyGen, &template)?;
        let gcm = |work: &mut dyn FnMut(&Mechanism)| {
            work(&Mechanism::AesGcm(
                GcmParams::new(&mut [7; 12], &[7; 128], 128.into()).expect("GCM's parameters"),
            ));
        };
        let mut wrapped = Vec::new();
        gcm(&mut |mechanism| wrapped = first.encrypt(mechanism, key, &[1; 32]).expect("a wrap"));
        Ok(rate_on(SESSIONS, || {
            let session = library.open_rw_session(slot).expect("a session");
            let wrapped = &wrapped;
            move || {
                gcm(&mut |mechanism| {
                    let data_key = session.decrypt(mechanism, key, wrapped).expect("an unwrap");
                    if and_wrap {
                        session.encrypt(mechanism, key, &data_key).expect("a wrap");
                    }
                })
            }
        }))
    };
    println!("{}", measure().expect("the token works"));
}

pub fn es256_rate() -> f64 {
    let key = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)
        .and_then(|group| EcKey::generate(&group))
        .expect("a key");
    let cores = thread::available_parallelism().map_or(1, usize::from);
    rate_on(cores, || || drop(EcdsaSig::sign(&openssl::sha::sha256(&[1; 256]), &key).expect("a signature")))
}

/// RSA-2048 signatures per second on one thread.
pub fn rs256_rate() -> f64 {
    let key = Rsa::generate(2048).expect("a key");
    let sign = || key.private_encrypt(&[1; 51], &mut [0; 256], Padding::PKCS1).expect("a signature");
    rate_on(1, || || _ = sign())
}

/// Operations per second, as the median of several rounds. Each thread repeats the operation that `prepare`
/// returns.
fn rate_on<F: FnMut()>(threads: usize, prepare: impl Fn() -> F + Sync) -> f64 {
    let round = Duration::from_secs(seconds() as u64) / 2;
    let count = || {
        let mut operation = prepare();
        let start = Instant::now();
        let mut done = 0.0;
        while start.elapsed() < round {
            operation();
            done += 1.0;
        }
        done
    };
    let one_round = |_| {
        let start = Instant::now();
        let done: f64 = thread::scope(|scope| {
            let all: Vec<_> = (0..threads).map(|_| scope.spawn(count)).collect();
            all.into_iter().map(|each| each.join().expect("no thread fails")).sum()
        });
        done / start.elapsed().as_secs_f64()
    };
    median((0..rounds()).map(one_round).collect())
}

/// The rate of a server that did nothing but HTTP and that operation.
pub fn combined_limit(http: f64, operation: f64) -> f64 {
    1.0 / (1.0 / http + 1.0 / operation)
}
