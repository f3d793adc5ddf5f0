//! Prices, receipts, usage rights and tiers.

mod ledger;
mod rights;
mod tiers;

use std::fs;

use serde_json::{Value, json};

use crate::{
    cli::{report, run},
    harness::*,
    site::echo,
};

fn at(node: &Node) -> String {
    format!("--cloudlet={}", node.process.addresses().grpc)
}
