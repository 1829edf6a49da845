//! Recognises sound files in forms that we do not read, so that the error names the form and the way on.

use memchr::memmem;

use super::item::Item;

const PUTTY: &str =
    "the key is in PuTTY format; convert it with `puttygen FILE -O private-openssh -o key.pem`";
const SSH_COM: &str = "the key is in the SSH2 format of ssh.com; convert it with \
                       `puttygen FILE -O private-openssh -o key.pem`";
const PVK: &str = "the key is in Microsoft's PVK format; convert it with \
                   `openssl rsa -provider default -provider legacy -inform PVK -in FILE -out key.pem`";
const MS_BLOB: &str = "the key is a Microsoft key blob, such as a .snk file; convert it with \
                       `openssl rsa -inform MSBLOB -in FILE -out key.pem`";
const DOTNET_XML: &str = "the key is in .NET's XML format (RSAKeyValue); convert it in PowerShell 7 with \
                          `$k = [Security.Cryptography.RSA]::Create(); \
                          $k.FromXmlString((Get-Content -Raw FILE)); $k.ExportPkcs8PrivateKeyPem()`";
const JWK: &str = "the key is a JSON Web Key (JWK) or a set of them; convert it with `node -p \"\
                   j = JSON.parse(fs.readFileSync(0)); \
                   crypto.createPrivateKey({key: j.keys?.[0] ?? j, format: 'jwk'})\
                   .export({type: 'pkcs8', format: 'pem'})\" <FILE >key.pem`, which takes a set's first key";
const PGP: &str =
    "the key is an OpenPGP key; give the PEM, DER or PKCS#12 key that goes with the certificate";
const TPM: &str = "the key is wrapped by a TPM (TSS2), and cannot leave it; make a new key in a file";
const PKCS11_URI: &str = "the file holds a PKCS#11 URI, which only names a key in a token; give a key file";
const SIGSTORE: &str = "the key is in cosign's format, which cosign cannot export; give the PEM key that was \
                        imported into it, or make a new key";
const JKS: &str = "the file is a Java keystore (JKS); convert it with `keytool -importkeystore \
                   -srckeystore FILE -destkeystore key.p12 -deststoretype PKCS12`";
const JCEKS: &str = "the file is a Java keystore (JCEKS); convert it with `keytool -importkeystore \
                     -srckeystore FILE -srcstoretype JCEKS -destkeystore key.p12 -deststoretype PKCS12`";
const BKS: &str = "the file is a Bouncy Castle keystore (BKS); convert it with `keytool -importkeystore \
                   -srckeystore FILE -srcstoretype BKS -destkeystore key.p12 -deststoretype PKCS12 \
                   -providerpath bcprov.jar -providerclass org.bouncycastle.jce.provider.BouncyCastleProvider`";
const NSS: &str = "the file is an SQLite database, as NSS keeps keys in; export the key with \
                   `pk12util -d sql:FOLDER -n NICKNAME -o key.p12`";
const KEYCHAIN: &str = "the file is a macOS keychain; export the key with \
                        `security export -k FILE -t identities -f pkcs12 -o key.p12`";
const ZIP: &str = "the file is a ZIP archive; unpack it with `unzip FILE`, and give the files inside";
const GZIP: &str = "the file is compressed with gzip; unpack it with `gunzip FILE` or `tar -xf FILE`";
const OPENSSL_ENC: &str = "the file was encrypted whole by `openssl enc`; decrypt it with `openssl enc -d` \
                           and the options that encrypted it";
const AGE: &str = "the file is encrypted with age; decrypt it with `age -d FILE`";
const PGP_MESSAGE: &str = "the file is encrypted with OpenPGP; decrypt it with `gpg -d FILE`";
const ANSIBLE: &str = "the file is encrypted with Ansible Vault; decrypt it with `ansible-vault view FILE`";
const SOPS: &str = "the file is encrypted with SOPS; decrypt it with `sops -d FILE`";
const GIT_CRYPT: &str = "the file is encrypted with git-crypt; decrypt it with `git-crypt unlock`";
const GIT_LFS: &str = "the file is a Git LFS pointer; fetch the real one with `git lfs pull`";
const SEALED_SECRET: &str = "the file is a SealedSecret, which only its cluster can open; give the output of \
                             `kubectl get secret NAME -o yaml`";

/// By the first bytes of a file that is not text.
pub fn binary(file: &[u8]) -> Option<Item> {
    Some(match file {
        [0x1e, 0xf1, 0xb5, 0xb0, ..] => Item::UnusableKey(PVK),
        [7, 2, 0, 0, _, _, 0, 0, b'R', b'S', b'A', b'2', ..] => Item::UnusableKey(MS_BLOB),
        [6, 2, 0, 0, _, _, 0, 0, b'R', b'S', b'A', b'1', ..] => Item::PublicKey,
        // A secret-key packet of version 4, with a length of one byte or two.
        [0x94, _, 4, ..] | [0x95, _, _, 4, ..] => Item::UnusableKey(PGP),
        // A session key, encrypted to a public key or under a passphrase.
        [0x84, _, 3, ..] | [0x85, _, _, 3, ..] | [0x8c, _, 4, ..] => Item::Container(PGP_MESSAGE),
        [0xfe, 0xed, 0xfe, 0xed, ..] => Item::Container(JKS),
        [0xce, 0xce, 0xce, 0xce, ..] => Item::Container(JCEKS),
        // The version, and the length of the salt.
        [0, 0, 0, 1 | 2, 0, 0, 0, 20, ..] => Item::Container(BKS),
        [b'P', b'K', 3, 4, ..] => Item::Container(ZIP),
        [0x1f, 0x8b, 8, ..] => Item::Container(GZIP),
        _ if file.starts_with(b"SQLite format 3\0") => Item::Container(NSS),
        _ if file.starts_with(b"kych\0") => Item::Container(KEYCHAIN),
        _ if file.starts_with(b"Salted__") => Item::Container(OPENSSL_ENC),
        _ if file.starts_with(b"\0GITCRYPT\0") => Item::Container(GIT_CRYPT),
        _ => return None,
    })
}

/// By a mark in a text that has no PEM blocks.
pub fn text(text: &str) -> Option<Item> {
    let has = |mark: &str| memmem::find(text.as_bytes(), mark.as_bytes()).is_some();
    let starts = |mark: &str| text.lines().any(|line| line.trim_start().starts_with(mark));
    let public_marks = ["ssh-rsa ", "ssh-ed25519 ", "ssh-dss ", "ecdsa-sha2-", "---- BEGIN SSH2 PUBLIC"];
    // The first that applies.
    let forms = [
        (has("PuTTY-User-Key-File"), Item::UnusableKey(PUTTY)),
        (has("BEGIN SSH2 ENCRYPTED PRIVATE KEY"), Item::UnusableKey(SSH_COM)),
        (public_marks.into_iter().any(starts) || has("-cert-v01@openssh.com "), Item::PublicKey),
        (has("\"kty\"") && has("\"d\""), Item::UnusableKey(JWK)),
        (has("<RSAKeyValue") && has("<D>"), Item::UnusableKey(DOTNET_XML)),
        (has("\"kty\"") || has("<RSAKeyValue"), Item::PublicKey),
        (starts("pkcs11:"), Item::UnusableKey(PKCS11_URI)),
        (starts("age-encryption.org/"), Item::Container(AGE)),
        (starts("$ANSIBLE_VAULT;"), Item::Container(ANSIBLE)),
        (has("ENC[AES256_GCM,"), Item::Container(SOPS)),
        (has("SealedSecret") && has("encryptedData"), Item::Container(SEALED_SECRET)),
        (starts("version https://git-lfs."), Item::Container(GIT_LFS)),
    ];
    forms.into_iter().find_map(|(applies, item)| applies.then_some(item))
}

/// By a PEM label, in capitals and without spaces.
pub fn labelled(label: &str) -> Option<Item> {
    Some(match label {
        "PGPPRIVATEKEYBLOCK" => Item::UnusableKey(PGP),
        "PGPPUBLICKEYBLOCK" => Item::PublicKey,
        "PGPMESSAGE" => Item::Container(PGP_MESSAGE),
        "AGEENCRYPTEDFILE" => Item::Container(AGE),
        "TSS2PRIVATEKEY" | "TSS2KEYBLOB" => Item::UnusableKey(TPM),
        "PKCS11PROVIDERURI" => Item::UnusableKey(PKCS11_URI),
        "ENCRYPTEDSIGSTOREPRIVATEKEY" | "ENCRYPTEDCOSIGNPRIVATEKEY" => Item::UnusableKey(SIGSTORE),
        "OPENVPNSTATICKEYV1" => Item::Other("an OpenVPN static key"),
        _ => return None,
    })
}
