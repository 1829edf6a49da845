// Verifies JWTs with jose. Reads a list of {url, alg, token}, where `jwks` may stand in for
// `url`, and prints the list of their claims.

const fs = require("node:fs");
const jose = require("jose");

async function main() {
  const claims = [];
  for (const { url, jwks, alg, token } of JSON.parse(fs.readFileSync(0, "utf8"))) {
    const keys = jwks
      ? jose.createLocalJWKSet(jwks)
      : jose.createRemoteJWKSet(new URL(url), { timeoutDuration: 60_000 });
    claims.push((await jose.jwtVerify(token, keys, { algorithms: [alg] })).payload);
  }
  console.log(JSON.stringify(claims));
}

main();
