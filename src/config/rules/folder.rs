//! The folder of rule files, and its reloading.
//!
//! The folder is polled, and files are compared by content. That costs little for a few small files, and
//! works where notifications and timestamps do not: network mounts, and Kubernetes' swapped symlinks.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use super::{Mode, Rules};
use crate::config::{Error, read_text};

/// The rules in force. Each reload stores a new `Arc`.
pub type SharedRules = Arc<ArcSwap<Rules>>;

const POLL: Duration = Duration::from_millis(500);

/// The path and the text of each file, in the order of their names.
type Contents = Result<Vec<(PathBuf, String)>, Error>;

pub struct RuleFolder {
    path: PathBuf,
    shadow: bool,
    rules: SharedRules,
    /// What was last loaded or refused.
    applied: Contents,
}

impl RuleFolder {
    /// With `shadow`, every rule that is on runs in shadow mode.
    pub fn open(path: &Path, shadow: bool) -> Result<Self, Error> {
        let applied = read(path);
        let rules = Arc::new(ArcSwap::from_pointee(parse(&applied, shadow)?));
        Ok(Self { path: path.into(), shadow, rules, applied })
    }

    pub fn rules(&self) -> SharedRules {
        self.rules.clone()
    }

    /// Reloads when the files change or `asked` is notified, and reports each attempt. Never returns.
    pub async fn follow(mut self, asked: Arc<Notify>, report: impl Fn(Result<&Rules, &Error>)) {
        let mut previous = self.applied.clone();
        loop {
            let forced = tokio::time::timeout(POLL, asked.notified()).await.is_ok();
            let path = self.path.clone();
            let Ok(contents) = tokio::task::spawn_blocking(move || read(&path)).await else { continue };
            // A file that is being saved may be empty or cut short, and still valid: wait until it rests.
            if forced || (contents == previous && contents != self.applied) {
                let parsed = parse(&contents, self.shadow).map(Arc::new);
                if let Ok(rules) = &parsed {
                    self.rules.store(rules.clone());
                }
                report(parsed.as_deref());
                self.applied = contents.clone();
            }
            previous = contents;
        }
    }
}

fn read(folder: &Path) -> Contents {
    let mut files = if folder.is_file() { vec![folder.into()] } else { list(folder)? };
    files.sort();
    files.into_iter().map(|file| read_text(&file).map(|text| (file, text))).collect()
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let paths =
        std::fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = paths.map_err(|error| {
        let fix = "create it, or set `rules` in the configuration";
        Error::in_file(folder, format_args!("the folder of rules cannot be read: {error}; {fix}"))
    })?;
    // Hidden files are editors' locks and backups.
    paths.retain(|path| {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
            && !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    });
    Ok(paths)
}

fn parse(contents: &Contents, shadow: bool) -> Result<Rules, Error> {
    let mut rules = Rules::default();
    for (file, text) in contents.as_ref().map_err(Error::clone)? {
        rules.add_file(file, text)?;
    }
    for rule in rules.preaggregate.iter_mut().filter(|rule| shadow && rule.mode == Mode::On) {
        Arc::make_mut(rule).mode = Mode::Shadow;
    }
    for rule in rules.template.iter_mut().filter(|rule| shadow && rule.mode == Mode::On) {
        Arc::make_mut(rule).mode = Mode::Shadow;
    }
    Ok(rules)
}
