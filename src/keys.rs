//! Ed25519 keys in the PEM files that OpenSSL also reads and writes.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use base64::Engine;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{Signature, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::xml::{self, ElementRef};

/// Writes `NAME.key` and `NAME.pub`, neither of which may exist, and gives the fingerprint.
pub(crate) fn generate(name: &Path) -> Result<String, String> {
    let [private, public] = [".key", ".pub"].map(|ending| {
        let mut file = name.as_os_str().to_owned();
        file.push(ending);
        PathBuf::from(file)
    });
    if let Some(taken) =
        [&private, &public].into_iter().find(|file| file.symlink_metadata().is_ok())
    {
        return Err(format!("{} exists already, and is left as it is", taken.display()));
    }
    // With the public half in it, the file would be PKCS#8 version 2, which OpenSSL 3.0 refuses.
    let mut pair = KeypairBytes { secret_key: [0; 32], public_key: None };
    getrandom::fill(&mut pair.secret_key).map_err(|error| error.to_string())?;
    let verifying = SigningKey::from_bytes(&pair.secret_key).verifying_key();
    write(&private, 0o600, &pair.to_pkcs8_pem(LineEnding::LF).map_err(|error| error.to_string())?)?;
    write(
        &public,
        0o644,
        &verifying.to_public_key_pem(LineEnding::LF).map_err(|error| error.to_string())?,
    )?;
    Ok(fingerprint(&verifying))
}

pub(crate) fn read_private(file: &Path) -> Result<SigningKey, String> {
    SigningKey::from_pkcs8_pem(&read(file)?)
        .map_err(|_| format!("{} is not an Ed25519 private key in PKCS#8 PEM", file.display()))
}

pub(crate) fn read_public(file: &Path) -> Result<VerifyingKey, String> {
    let key = VerifyingKey::from_public_key_pem(&read(file)?).ok().filter(|key| !key.is_weak());
    key.ok_or_else(|| format!("{} is not an Ed25519 public key in SPKI PEM", file.display()))
}

pub(crate) fn fingerprint(key: &VerifyingKey) -> String {
    format!(
        "SHA256:{}",
        base64::prelude::BASE64_STANDARD_NO_PAD.encode(Sha256::digest(key.as_bytes()))
    )
}

/// The one of `keys` that made `signature`, which is in base64, over the canonical form of `payload`.
pub(crate) fn signer<'k>(
    keys: &'k [VerifyingKey],
    payload: ElementRef<'_>,
    signature: &str,
) -> Option<&'k VerifyingKey> {
    let bytes = base64::prelude::BASE64_STANDARD
        .decode(signature.split_ascii_whitespace().collect::<String>());
    let (signature, signed) =
        (Signature::from_slice(&bytes.ok()?).ok()?, xml::canonicalize(payload, 0));
    keys.iter().find(|key| key.verify_strict(signed.as_bytes(), &signature).is_ok())
}

fn read(file: &Path) -> Result<String, String> {
    let unreadable =
        |error: &dyn std::fmt::Display| format!("cannot read {}: {error}", file.display());
    let bytes = std::fs::read(file).map_err(|error| unreadable(&error))?;
    Ok(xml::decode(&bytes).map_err(|error| unreadable(&error))?.trim().to_owned())
}

fn write(file: &Path, mode: u32, text: &str) -> Result<(), String> {
    let created = File::options().write(true).create_new(true).mode(mode).open(file);
    created
        .and_then(|mut created| created.write_all(text.as_bytes()))
        .map_err(|error| format!("cannot write {}: {error}", file.display()))
}
