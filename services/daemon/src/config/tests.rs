use std::fs;

use clap::{Args, Command, FromArgMatches};
use cloudlet_core::{ByteSize, DiscoveryMode, Mode};

use super::*;

impl Config {
    /// The configuration that these flags give.
    pub(crate) fn from_flags(flags: &[&str]) -> Result<Self, ConfigError> {
        let command = Settings::augment_args(Command::new("serve")).no_binary_name(true);
        Self::new(
            Settings::from_arg_matches(&command.try_get_matches_from(flags).unwrap()).unwrap(),
        )
    }
}

/// The configuration from a file with `content`, or its error without the folder's name.
fn load(content: impl AsRef<[u8]>, flags: &[&str]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.toml");
    fs::write(&path, content).unwrap();
    fs::write(dir.path().join("key"), format!("\u{feff}{}\r\n", "k".repeat(32))).unwrap();
    fs::write(dir.path().join("short"), "secret\n").unwrap();
    let config = Config::from_flags(&[&["--config", path.to_str().unwrap()], flags].concat());
    config.map_err(|error| error.to_string().replace(&format!("{}/", dir.path().display()), ""))
}

#[test]
fn a_flag_beats_the_file_and_a_route_beats_both() {
    let file = "memory = '1Mi'\ndisk = 4096\nconsistency = 'poll'\njoin = 'a:1'\ncluster_key_file = 'key'\n\
        [[route]]\nprefix = '/a'\norigin = 'http://a'\n\
        [[route]]\nprefix = '/b'\norigin = 'http://b'\nconsistency = 'http'";
    let config = load(file, &["--memory", "2Mi", "--consistency", "fixed"]).unwrap();
    assert_eq!((config.node.memory, config.node.disk), (ByteSize::mib(2), ByteSize::new(4096)));
    assert!(
        config
            .cluster_key
            .unwrap()
            .matches_bearer(Some(format!("Bearer {}", "k".repeat(32)).as_bytes()))
    );
    let mode = |path| config.routes.for_request(None, path).unwrap().1.settings.rules.mode;
    assert_eq!((mode("/a"), mode("/b")), (Mode::Fixed, Mode::Http));
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let text = "\u{feff}# café\r\nname = \"ship-1\"\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [text.as_bytes(), &utf16] {
        assert_eq!(load(content, &[]).unwrap().name.as_str(), "ship-1");
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (file, message) in [
        ("\nmemroy = '1g'", "c.toml:2: unknown key \"memroy\"; did you mean \"memory\"?"),
        ("disk = 'lots'", "c.toml:1: invalid value \"lots\" for disk: expected a size such as"),
        ("listen = ['a:1']", "c.toml:1: listen takes one value, not this array"),
        ("join = [\n'a:1',\n'b']", "c.toml:3: invalid value \"b\" for join: expected HOST:PORT"),
        ("\n\nname = \"a", "c.toml:3: "),
        ("data-dir = 'a'\ndata_dir = 'b'", "c.toml:2: \"data-dir\" is set twice"),
        ("\n[[route]]\nhost = 'a'", "c.toml:2: this route has no origin"),
        ("[[route]]\norigin = 'ftp://a'", "c.toml:2: invalid value \"ftp://a\" for origin: "),
        ("[[route]]\norigin = 'http://a'\n[[route]]\norigin = 'http://b'", "c.toml:3: an earlier"),
        ("cluster-key-file = 'short'", "short: the secret has 6 characters and needs 32"),
        ("lambda = 0.5", "--lambda: only --policy split has one"),
        ("rebate-ratio = 1", "--rebate-ratio: a peer hit must cost less"),
        ("join = 'a:1'", "--join: a site needs --cluster-key-file"),
        ("admin-listen = '0.0.0.0:1'", "--admin-listen: 0.0.0.0:1 is not a loopback address"),
    ] {
        let error = load(file, &[]).unwrap_err();
        assert!(error.starts_with(message) && !error.contains('\n'), "{error}");
    }
    assert!(load(b"\n# caf\xe9", &[]).unwrap_err().starts_with("c.toml:2: this is not UTF-8"));
}

#[test]
fn every_flag_is_a_key_of_the_file_and_has_a_variable() {
    for flag in Settings::augment_args(Command::new("serve")).get_arguments() {
        let name = flag.get_long().unwrap();
        let variable = format!("CLOUDLET_{}", name.to_uppercase().replace('-', "_"));
        assert_eq!(flag.get_env().unwrap().to_str(), Some(&*variable));
        let error = load(format!("{name} = [[]]"), &[]).unwrap_err();
        assert_eq!(error.contains("unknown key"), name == "config", "{error}");
    }
}

#[test]
fn a_list_in_flags_replaces_that_in_the_file_which_is_still_checked() {
    let children = |file, flags| load(file, flags).map(|config| config.node.child.len());
    let two = "child = ['http://a', 'http://b']";
    assert_eq!(children(two, &[]), Ok(2));
    assert_eq!(children(two, &["--child=http://c,http://d", "--child=http://e"]), Ok(3));
    assert!(children("child = 'nonsense'", &["--child=http://c"]).is_err());
}

#[test]
fn the_declared_defaults_are_those_of_the_core() {
    let config = Config::from_flags(&[]).unwrap();
    let declared = (config.node.discovery, config.strategy, config.refresh);
    let core = (DiscoveryMode::default(), Strategy::default(), RefreshBudget::default());
    assert_eq!(format!("{declared:?}"), format!("{core:?}"));
}
