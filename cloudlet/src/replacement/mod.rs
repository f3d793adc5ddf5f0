//! What leaves when space runs out. A policy names victims; the store deletes them.

mod gdsf;

pub(crate) use gdsf::Gdsf;

use crate::store::Slot;

/// Decides which objects a node keeps within its capacity.
pub(crate) trait Policy: Send {
    /// Notes a request that a kept object answered.
    fn hit(&mut self, slot: Slot);

    /// Asks to keep `size` bytes in `slot`, in place of whatever it holds now. Returns the objects
    /// that must leave, which the policy has already forgotten. `None` refuses, and changes nothing.
    fn admit(&mut self, slot: Slot, size: u64) -> Option<Vec<Slot>>;

    /// Forgets an object that left for some other reason.
    fn remove(&mut self, slot: Slot);

    /// The bytes that the kept objects take.
    fn used(&self) -> u64;
}
