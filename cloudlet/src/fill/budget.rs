//! Bounds the memory that slow readers can hold on to.
//!
//! A reader that is handed a slice keeps all of it alive until its client has taken the last byte.
//! So slices are lent only from spare memory, and any other reader gets small copies.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use dashmap::DashMap;

use crate::{
    limits::{Charge, TransferMemory, with_guard},
    types::SLICE,
};

/// What a reader gets at a time without a loan, and what while memory is tight.
const SMALL_COPY: usize = 64 * 1024;
const TIGHT_COPY: usize = 4 * 1024;

/// No more than this is not worth a loan.
const UNCOUNTED: usize = 16 * 1024;

/// By the address at which the bytes end, so that all readers of one slice share one loan.
type Loans = DashMap<usize, Weak<Loan>>;

pub(crate) struct SliceBudget {
    memory: Arc<TransferMemory>,
    loans: Arc<Loans>,
}

struct Loan {
    address: usize,
    loans: Arc<Loans>,
    _charge: Charge,
}

impl SliceBudget {
    pub(super) fn new(memory: Arc<TransferMemory>) -> Self {
        Self { memory, loans: Arc::default() }
    }

    /// All of `bytes`, which are from a body of `length`, or else a copy of their start.
    pub(crate) fn lend(&self, bytes: Bytes, length: Option<u64>) -> Bytes {
        if length.is_some_and(|length| length <= UNCOUNTED as u64) {
            return bytes;
        }
        let size = length.map_or(SLICE, |length| length.min(SLICE));
        if bytes.len() > UNCOUNTED
            && let Some(loan) = self.loan(bytes.as_ptr_range().end.addr(), size)
        {
            return with_guard(bytes, loan);
        }
        Bytes::copy_from_slice(&bytes[..bytes.len().min(self.largest_copy())])
    }

    pub(crate) fn largest_copy(&self) -> usize {
        if self.memory.is_tight() { TIGHT_COPY } else { SMALL_COPY }
    }

    fn loan(&self, address: usize, size: u64) -> Option<Arc<Loan>> {
        let known = self.loans.get(&address).map(|loan| loan.clone());
        known.and_then(|loan| loan.upgrade()).or_else(|| {
            let _charge = self.memory.spare(size)?;
            let loan = Arc::new(Loan { address, loans: self.loans.clone(), _charge });
            self.loans.insert(address, Arc::downgrade(&loan));
            Some(loan)
        })
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        self.loans.remove_if(&self.address, |_, loan| loan.strong_count() == 0);
    }
}
