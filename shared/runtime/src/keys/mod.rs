//! Keys as a running process uses them.

mod derived;
mod live;
mod seal;

pub use self::derived::{DerivedSealer, subkey};
pub use self::live::{KeyRetired, Keys, SigningKey};
pub use self::seal::{SealError, Sealer};
