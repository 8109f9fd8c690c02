//! Has glibc keep the heap in huge pages, which saves a busy server about a tenth of its time.
//!
//! Each departure touches a connection that has lain still since its last one, and with small pages
//! each of its parts costs a walk of the page tables. Many distributions give huge pages only to
//! programs that ask. glibc asks if a variable says so when the program starts, so the program
//! starts itself again with that variable.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{env, fs};

/// Replaces the process with itself if that gets it huge pages. Call it before anything else.
pub(crate) fn restart_to_use() {
    let mode = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    let must_ask = cfg!(target_env = "gnu") && mode.is_ok_and(|it| it.contains("[madvise]"));
    // glibc hides the variable from a program with capabilities, which would restart for ever.
    if !must_ask || env::var_os(RESTARTED).is_some() || !is_started_directly() {
        return;
    }
    let (tunables, mut arguments) = (with_huge_pages(env::var_os(TUNABLES)), env::args_os());
    if let (Some(tunables), Ok(program), Some(name)) =
        (tunables, env::current_exe(), arguments.next())
    {
        let mut command = Command::new(program);
        command.env(TUNABLES, tunables).env(RESTARTED, "1");
        // It returns only if it fails, and small pages work too.
        _ = command.arg0(name).args(arguments).exec();
    }
}

/// Whether the kernel ran this program itself, and not a loader or an emulator that was given it.
fn is_started_directly() -> bool {
    let line = fs::read("/proc/self/cmdline").unwrap_or_default();
    let arguments = env::args_os().flat_map(|it| it.into_encoded_bytes().into_iter().chain([0]));
    arguments.eq(line)
}

/// glibc's settings with ours added, unless the user has made that choice.
fn with_huge_pages(tunables: Option<OsString>) -> Option<OsString> {
    let mut tunables = tunables.unwrap_or_default();
    if tunables.to_string_lossy().contains(SETTING) {
        return None;
    }
    let separator = if tunables.is_empty() { "" } else { ":" };
    tunables.push(format!("{separator}{SETTING}1"));
    Some(tunables)
}

const TUNABLES: &str = "GLIBC_TUNABLES";
const SETTING: &str = "glibc.malloc.hugetlb=";
const RESTARTED: &str = "CAROUSEL_RESTARTED";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_settings_are_kept() {
        let with = |text: Option<&str>| with_huge_pages(text.map(Into::into));
        assert_eq!(with(None).unwrap(), "glibc.malloc.hugetlb=1");
        assert_eq!(with(Some("a=1")).unwrap(), "a=1:glibc.malloc.hugetlb=1");
        assert_eq!(with(Some("a=1:glibc.malloc.hugetlb=0")), None);
    }
}
