// Simulates the system that keys are imported from. Reads a list of {kid, alg}, each with an optional
// {password, rounds, aad}, and prints for each its StoredKey and a JWT signed by that key.

const { webcrypto } = require("node:crypto");
const fs = require("node:fs");
const jose = require("jose");

const utf8 = (text) => new TextEncoder().encode(text);
const base64 = (bytes) => Buffer.from(bytes).toString("base64");

async function encrypt(pem, { password, rounds, aad }) {
  const { subtle } = webcrypto;
  const [salt, iv] = [16, 12].map((length) => webcrypto.getRandomValues(new Uint8Array(length)));
  const key = await subtle.deriveKey(
    { name: "PBKDF2", hash: "SHA-256", salt, iterations: rounds },
    await subtle.importKey("raw", utf8(password), "PBKDF2", false, ["deriveKey"]),
    { name: "AES-GCM", length: 256 },
    false,
    ["encrypt"],
  );
  const mode = { name: "AES-GCM", iv, ...(aad && { additionalData: utf8(aad) }) };
  return {
    ciphertext: base64(await subtle.encrypt(mode, key, utf8(pem))),
    iv: base64(iv),
    salt: base64(salt),
    ...(aad && { aad: btoa(aad) }),
    algorithm: "AES-256-GCM",
    kdfIterations: rounds,
    version: 1,
  };
}

async function make({ kid, alg, ...protection }) {
  const { publicKey, privateKey } = await jose.generateKeyPair(alg, { extractable: true });
  const pem = await jose.exportPKCS8(privateKey);
  const record = {
    kid,
    publicJWK: { ...(await jose.exportJWK(publicKey)), kid, alg, use: "sig" },
    ...(protection.password ? { encryptedPrivateKey: await encrypt(pem, protection) } : { privatePEM: pem }),
    createdAt: 1_700_000_000_123,
    isActive: true,
  };
  const claims = new jose.SignJWT({ sub: kid }).setProtectedHeader({ alg, kid }).setExpirationTime("1h");
  return { record, token: await claims.sign(privateKey) };
}

Promise.all(JSON.parse(fs.readFileSync(0, "utf8")).map(make)).then((made) => console.log(JSON.stringify(made)));
