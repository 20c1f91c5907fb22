//! How a host call fails: to the guest, or by ending it.

use std::io;

use rustix::io::Errno;

use crate::message::Huh;

pub(super) type Called<T> = Result<T, Fail>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fail {
    #[error("error {0}")]
    Errno(u16),
    #[error("exit with status {0}")]
    Exit(u32),
    #[error("{0}")]
    OverLimit(Huh),
}

pub(super) const ACCES: Fail = Fail::Errno(2);
pub(super) const BADF: Fail = Fail::Errno(8);
pub(super) const FAULT: Fail = Fail::Errno(21);
pub(super) const ILSEQ: Fail = Fail::Errno(25);
pub(super) const INVAL: Fail = Fail::Errno(28);
pub(super) const IO: Fail = Fail::Errno(29);
pub(super) const ISDIR: Fail = Fail::Errno(31);
pub(super) const LOOP: Fail = Fail::Errno(32);
pub(super) const NAMETOOLONG: Fail = Fail::Errno(37);
pub(super) const NOENT: Fail = Fail::Errno(44);
pub(super) const NOTDIR: Fail = Fail::Errno(54);
pub(super) const NOTSOCK: Fail = Fail::Errno(57);
pub(super) const NOTSUP: Fail = Fail::Errno(58);
pub(super) const PERM: Fail = Fail::Errno(63);
pub(super) const ROFS: Fail = Fail::Errno(69);
pub(super) const SPIPE: Fail = Fail::Errno(70);
pub(super) const XDEV: Fail = Fail::Errno(75);

pub(super) fn of(result: Called<()>) -> wasmtime::Result<i32> {
    match result {
        Ok(()) => Ok(0),
        Err(Fail::Errno(number)) => Ok(number.into()),
        Err(fatal) => Err(fatal.into()),
    }
}

/// As a shell would put it.
pub(super) fn describe(number: u16) -> String {
    match number {
        2 | 63 => "Permission denied",
        8 => "Bad file descriptor",
        31 => "Is a directory",
        37 => "File name too long",
        44 => "No such file or directory",
        54 => "Not a directory",
        58 => "Not a regular file",
        69 => "Read-only file system",
        _ => return format!("WASI error {number}"),
    }
    .into()
}

impl From<Huh> for Fail {
    fn from(huh: Huh) -> Self {
        Self::OverLimit(huh)
    }
}

impl From<io::Error> for Fail {
    fn from(error: io::Error) -> Self {
        match Errno::from_io_error(&error) {
            Some(errno) => errno.into(),
            // This is how cap-std refuses a path that leads out of its folder.
            None if error.kind() == io::ErrorKind::PermissionDenied => PERM,
            None => INVAL,
        }
    }
}

impl From<Errno> for Fail {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::ACCESS => ACCES,
            Errno::AGAIN => Self::Errno(6),
            Errno::BADF => BADF,
            Errno::BUSY => Self::Errno(10),
            Errno::EXIST => Self::Errno(20),
            Errno::FBIG => Self::Errno(22),
            Errno::INTR => Self::Errno(27),
            Errno::INVAL => INVAL,
            Errno::ISDIR => ISDIR,
            Errno::LOOP => LOOP,
            Errno::MFILE | Errno::NFILE => Self::Errno(41),
            Errno::NAMETOOLONG => NAMETOOLONG,
            Errno::NOENT => NOENT,
            Errno::NOSPC | Errno::DQUOT => Self::Errno(51),
            Errno::NOTDIR => NOTDIR,
            Errno::NOTEMPTY => Self::Errno(55),
            Errno::PERM => PERM,
            Errno::ROFS => ROFS,
            Errno::XDEV => XDEV,
            _ => IO,
        }
    }
}
