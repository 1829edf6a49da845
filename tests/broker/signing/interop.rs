//! Verification by PyJWT and jose.

use super::*;

#[track_caller]
fn assert_others_accept(cases: &[Value]) {
    let claims: Vec<_> = cases.iter().map(|case| claims_in(&case.text("token"))).collect();
    assert_eq!(run_script(python("signing_verify.py"), cases), claims);
    assert_eq!(run_script(node("signing_verify.cjs"), cases), claims);
}

#[test]
fn pyjwt_and_jose_verify_every_algorithm_and_a_cached_jwks_survives_a_rotation() {
    let broker = Broker::start();
    let mut cases = Vec::new();
    let mut from_cache = Vec::new();
    for alg in ["RS256", "PS256", "ES256", "ES384", "ES512", "EdDSA"] {
        let set = Set::create(&broker, alg, json!({"alg": alg}));
        let before = set.sign();
        let held = set.jwks();
        let kid = set.post("/rotate", json!({})).is(200).text("kid");
        let after = set.sign();
        assert!(kid_in(&after) == kid && kid_in(&before) != kid);
        from_cache.push(json!({"jwks": held, "alg": alg, "token": after}));
        for token in [before, after] {
            assert_eq!(set.verdict(&token), "valid");
            let signed = token.rsplit_once('.').unwrap().0;
            let length = part(&token, 2).len();
            for forged in [vec![], vec![0; length], vec![0xff; length], vec![1; length + 1]] {
                assert_eq!(set.verdict(&format!("{signed}.{}", encode(forged))), "bad_signature", "{alg}");
            }
            cases.push(json!({"url": set.jwks_url(), "alg": alg, "token": token}));
        }
        let public = ["kty", "kid", "alg", "use", "crv", "x", "y", "n", "e"];
        for key in set.jwks().list("keys") {
            assert!(key.as_object().unwrap().keys().all(|name| public.contains(&name.as_str())), "{key}");
        }
    }
    assert_others_accept(&cases);
    assert_eq!(run_script(node("signing_verify.cjs"), &from_cache).len(), 6);
}

#[test]
fn coordinates_and_signatures_keep_their_leading_zeros() {
    let broker = Broker::start();
    let mut cases = Vec::new();
    for (curve, alg, size) in [("P-256", "ES256", 32), ("P-384", "ES384", 48), ("P-521", "ES512", 66)] {
        let mut keys = std::iter::repeat_with(|| OutsideKey::on(curve));
        let short_x = keys.find(|key| key.x.num_bytes() < size).unwrap();
        let short_y = keys.find(|key| key.y.num_bytes() < size).unwrap();
        for (half, (name, key)) in [("x", short_x), ("y", short_y)].into_iter().enumerate() {
            let set = Set::named(&broker, &format!("{alg}-{name}"));
            set.post("/import", json!({"keys": [key.record(name, "active")]})).is(200);
            let jwk = &set.jwks()["keys"][0];
            assert_eq!(decode(&jwk.text("x")), key.x.to_vec_padded(size).unwrap());
            assert_eq!(decode(&jwk.text("y")), key.y.to_vec_padded(size).unwrap());
            // Sign until r (for the first key) or s (for the second) starts with a zero byte.
            let starts_with_zero = |token: &String| {
                let signature = part(token, 2);
                assert_eq!(signature.len(), 2 * size as usize);
                signature[half * size as usize] == 0
            };
            let token = (0..10_000).map(|_| set.sign()).find(starts_with_zero).unwrap();
            assert_eq!(set.verdict(&token), "valid");
            cases.push(json!({"url": set.jwks_url(), "alg": alg, "token": token}));
        }
    }
    assert_others_accept(&cases);
}
