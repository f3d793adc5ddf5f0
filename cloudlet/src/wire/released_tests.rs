//! Messages as version 0.1.0 encodes them. Its nodes may be in a site with ours, so these bytes
//! never change.

pub(super) struct Sample {
    pub(super) message: &'static str,
    /// What it means, in protobuf's text format.
    pub(super) text: &'static str,
    hex: &'static str,
}

impl Sample {
    pub(super) fn bytes(&self) -> Vec<u8> {
        let byte = |at: usize| u8::from_str_radix(&self.hex[at..at + 2], 16).unwrap();
        (0..self.hex.len()).step_by(2).map(byte).collect()
    }
}

pub(super) const RELEASED: &[Sample] = &[
    Sample {
        message: "Exchange",
        text: r#"positions: "at" durably: true leaving: true endpoints: "http://o/batch"
            entries { log: 1 number: 300 scope: 3 text: "tag" soft: true mark: 2 }
            members { name: "b" left: true millis_ago: 500 }"#,
        hex: "0a026174121e09010000000000000010ac0218032203746167280131020000000000000018012208\
              0a0162100118f4032801320e687474703a2f2f6f2f6261746368",
    },
    Sample {
        message: "Provenance",
        text: r#"heeded: "at" overdue: 0 is_relayed: true
            history {
                unchanged: 1.5 versions: 2 lasted: 3 interval: 4 reads: 5 watched: 6 is_personal: true
            }"#,
        hex: "0a026174122409000000000000f83f15000000401d0000404025000080402d0000a040350000c040\
              380118002001",
    },
    Sample {
        message: "Parcel",
        text: r#"head: "head" age_millis: 300 heeded: "at" number: 2 slice: "slice""#,
        hex: "0a046865616410ac021a02617420022a05736c696365",
    },
    Sample {
        message: "StoredHead",
        text: r#"name: "http://o/a" status: 200 headers { name: "vary" value: "a, b" }
            variant { name: "a" value: "" } variant { name: "b" }
            arrived_millis: 1000 age_millis: 300 history { unchanged: 1.5 }"#,
        hex: "0a0a687474703a2f2f6f2f6110c8011a0c0a04766172791204612c206222050a0161120022030a01\
              6228e80730ac023a0909000000000000f83f",
    },
    Sample {
        message: "StatesCall",
        text: "sync { known_version: 0 records { serial: 1 } dropped: [2, 3] }",
        hex: "0a2609000000000000000012090901000000000000001a1002000000000000000300000000000000",
    },
    Sample {
        message: "StatesCall",
        text: r#"manifest { id: "id" base: "base" }"#,
        hex: "120a0a026964120462617365",
    },
    Sample { message: "StatesCall", text: r#"chunks: "ids""#, hex: "1a03696473" },
    Sample {
        message: "StatesCall",
        text: r#"download { path: "packs/a" offset: 300 len: 400 }"#,
        hex: "220f0a077061636b732f6110ac02189003",
    },
    Sample { message: "StatesCall", text: "claim { serial: 1 }", hex: "2a09090100000000000000" },
    Sample {
        message: "StatesCall",
        text: r#"hold {
                serial: 1 name: "new" parent: "old" manifest: "id"
                files { name: "ram" size: 4096 hash: "hash" }
                created_millis: 1000 is_from_cloud: true removed_millis: 2000
            }"#,
        hex: "322f09010000000000000012036e65771a036f6c64220269642a0e0a0372616d1080201a04686173\
              6830e807380140d00f",
    },
    Sample {
        message: "StatesAnswer",
        text: r#"fault: STATE_FAULT_UNAVAILABLE cause: "why""#,
        hex: "08001203776879",
    },
    Sample { message: "StatesAnswer", text: "fault: STATE_FAULT_DAMAGED", hex: "0805" },
    Sample {
        message: "StatesAnswer",
        text: r#"data: ["one", "two"] backhaul: 400
            listing {
                version: 7 entries { record { serial: 1 } holding: HOLDING_HELD manifest_bytes: 300 }
            }"#,
        hex: "1a1b09070000000000000012100a09090100000000000000100318ac0222036f6e65220374776f28\
              9003",
    },
];
