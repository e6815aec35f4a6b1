//! The ioctls of `lsattr` and `chattr`. The kernel checks who may set a flag, and the proxy enforces the flags.

use fuser::Errno;
use rustix::ioctl::{Opcode, opcode};
use weftfs_proxy::{Ino, InodeFlags, Proxy};

use crate::caller::Caller;
use crate::errno::Result;

/// The size of `struct fsxattr`, whose first field has the flags.
const FSXATTR_BYTES: usize = 28;

/// One of the two forms in which Linux passes flags.
#[derive(Clone, Copy)]
pub(crate) struct Form {
    bytes: usize,
    immutable: u32,
    append_only: u32,
}

const FS_FLAGS: Form = Form { bytes: 4, immutable: 0x10, append_only: 0x20 };
const FS_XFLAGS: Form = Form { bytes: FSXATTR_BYTES, immutable: 0x08, append_only: 0x10 };

pub(crate) enum Ioctl {
    Get(Form),
    Set(InodeFlags),
}

impl Ioctl {
    pub fn parse(command: u32, input: &[u8]) -> Result<Self> {
        type FsXattr = [u8; FSXATTR_BYTES];
        match command as Opcode {
            it if it == opcode::read::<libc::c_long>(b'f', 1) => Ok(Self::Get(FS_FLAGS)),
            it if it == opcode::write::<libc::c_long>(b'f', 2) => Self::set(FS_FLAGS, input),
            it if it == opcode::read::<FsXattr>(b'X', 31) => Ok(Self::Get(FS_XFLAGS)),
            it if it == opcode::write::<FsXattr>(b'X', 32) => Self::set(FS_XFLAGS, input),
            _ => Err(Errno::ENOTTY.into()),
        }
    }

    fn set(form: Form, input: &[u8]) -> Result<Self> {
        let (bits, rest) =
            input.get(..form.bytes).and_then(<[u8]>::split_first_chunk).ok_or(Errno::EINVAL)?;
        let (bits, mut flags) = (u32::from_ne_bytes(*bits), InodeFlags::default());
        if bits & !(form.immutable | form.append_only) != 0 || rest.iter().any(|byte| *byte != 0) {
            return Err(Errno::EOPNOTSUPP.into());
        }
        (flags.is_immutable, flags.is_append_only) =
            (bits & form.immutable != 0, bits & form.append_only != 0);
        Ok(Self::Set(flags))
    }

    /// Returns the ioctl's output.
    pub async fn run(self, proxy: &Proxy, ino: Ino, caller: Caller) -> Result<Vec<u8>> {
        let old = proxy.flags(ino).await?;
        match self {
            Self::Get(form) => {
                let bits = u32::from(old.is_immutable) * form.immutable
                    + u32::from(old.is_append_only) * form.append_only;
                let mut output = bits.to_ne_bytes().to_vec();
                output.resize(form.bytes, 0);
                return Ok(output);
            }
            Self::Set(new) if new == old => {}
            // Before Linux 5.13 the kernel checks nothing.
            Self::Set(_) if !caller.is_root() => return Err(Errno::EPERM.into()),
            Self::Set(new) => proxy.set_flags(ino, new).await?,
        }
        Ok(Vec::new())
    }
}
