//! Prices, receipts, usage rights and tiers.

mod ledger;
mod rights;
mod tiers;

use std::fs;

use serde_json::{Value, json};

use crate::harness::*;

fn at(node: &Node) -> String {
    format!("--cloudlet={}", node.process.addresses().grpc)
}
