//! A randomised model test: no sequence of operations without `force` makes a stored key unobtainable.

use std::collections::BTreeSet;

use crate::certificate_helpers::*;
use crate::support::*;

struct Model<'a> {
    owner: &'a Api,
    rng: fastrand::Rng,
    devices: Vec<Device>,
    keys: Vec<(String, Pair)>,
}

#[test]
fn without_force_every_key_stays_obtainable() {
    let broker = Broker::start();
    let alice = broker.user("alice");
    let owner = &alice.fresh();
    let mut seen = BTreeSet::new();
    let store = |policy| {
        let pair = Pair::new();
        (owner.store(&pair, json!({"key_dist_policy": policy})), pair)
    };
    let keys = ["DEVICE_REQUIRED", "DEVICE_REQUIRED", "HYBRID"].map(store).into();
    let mut model = Model { owner, rng: fastrand::Rng::with_seed(11), devices: Vec::new(), keys };
    for step in 0..300 {
        let (operation, status) = model.step();
        assert!(
            [200, 201, 202, 204, 403, 404, 409].contains(&status),
            "step {step}: {operation} gave {status}"
        );
        seen.insert((operation, status));
        for (id, pair) in &model.keys {
            assert!(model.is_obtainable(id, pair), "step {step}: {operation} lost a key");
        }
    }
    for reached in [
        ("revoke", 409),
        ("unassign", 409),
        ("grant", 204),
        ("hand back", 204),
        ("rotate", 200),
        ("policy", 202),
    ] {
        assert!(seen.contains(&reached), "the walk never reached {reached:?}: {seen:?}");
    }
    // So far the test has only checked that the master wraps exist. Check that they decrypt.
    for (id, pair) in model.keys.iter().filter(|(id, _)| owner.master_holds(id)) {
        let change = json!({"key_dist_policy": "MASTER_ONLY", "server_decrypt_export": true});
        owner.patch(&format!("/v1/certificates/{id}"), change).is(200);
        assert_eq!(owner.export(id).is(200).bytes("private_key_der_b64"), pair.key_der);
    }
}

impl Model<'_> {
    fn step(&mut self) -> (&'static str, u16) {
        if self.devices.len() < 2 || (self.devices.len() < 4 && self.rng.u8(..6) == 0) {
            self.devices.push(Device::enroll(self.owner));
            return ("enrol", 201);
        }
        let key = self.rng.usize(..self.keys.len());
        let index = self.rng.usize(..self.devices.len());
        let owner = self.owner;
        let id = &self.keys[key].0.clone();
        let device = &self.devices[index];
        let other = &self.devices[(index + 1) % self.devices.len()];
        let policy = ["HYBRID", "MASTER_ONLY", "DEVICE_REQUIRED", "DEVICE_REQUIRED", "DEVICE_REQUIRED"]
            [self.rng.usize(..5)];
        let holds = opens(device, id);
        let (operation, reply) = match self.rng.u8(..16) {
            0..=2 if holds => ("grant", device.grant(id, other)),
            3 if holds => {
                let version = &owner.certificate(id)["version"];
                (
                    "bad grant",
                    device.put_wrap(id, &other.id, version, &seal(&other.key.public_key(), &[7; 32])),
                )
            }
            4 if holds => ("prove", device.prove(id)),
            5..=6 if holds => ("hand back", device.hand_back(id)),
            7..=8 => ("unassign", owner.unassign(id, &device.id)),
            9..=10 => ("revoke", owner.revoke(&device.id)),
            11..=13 => ("policy", owner.set_policy(id, policy)),
            14 => {
                let devices = [Value::Null, json!([]), json!([device.id])][self.rng.usize(..3)].clone();
                self.keys[key].1 = Pair::new();
                ("renew", owner.renew(id, &self.keys[key].1, json!({"devices": devices})))
            }
            15 => ("rotate", self.rotate(index)),
            _ => ("assign", owner.assign(id, &device.id)),
        };
        if (operation, reply.status) == ("revoke", 204) {
            self.devices.remove(index);
        }
        (operation, reply.status)
    }

    /// Rotates a device's key, sometimes leaving a wrap out of the request.
    fn rotate(&mut self, index: usize) -> Reply {
        let device = &mut self.devices[index];
        let next = new_box_key();
        let ids = self.keys.iter().map(|(id, _)| id.as_str());
        let resealed: Vec<_> = ids.filter(|id| self.rng.u8(..4) > 0 && opens(device, id)).collect();
        let reply = device.rotate(&device.rotation(&next, &resealed));
        if reply.status == 200 {
            device.key = next;
            device.api.token = Some(reply.is(200).text("token"));
        }
        reply
    }

    fn is_obtainable(&self, id: &str, pair: &Pair) -> bool {
        self.owner.master_holds(id)
            || self.devices.iter().any(|device| opens(device, id) && device.fetch(id) == pair.key_der)
    }
}

fn opens(device: &Device, id: &str) -> bool {
    let bundle = device.bundle(id);
    bundle.status == 200 && device.data_key(&bundle.is(200)) != [7; 32]
}
