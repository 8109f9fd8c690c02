//! SIGINT and SIGTERM, which ask for a stop, and SIGHUP.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{io, thread};

use futures_channel::oneshot;
use futures_util::FutureExt;
use futures_util::future::Shared;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;
use signal_hook::iterator::Signals;

/// The first SIGINT or SIGTERM, for any number of cores to wait for.
#[derive(Clone)]
pub(crate) struct Stop(Shared<oneshot::Receiver<i32>>);

impl Stop {
    /// Takes over both signals. A second one ends the process at once.
    pub(crate) fn on_signals() -> io::Result<Self> {
        let stopping = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // Actions run in this order, so the first signal finds the flag still clear.
            flag::register_conditional_shutdown(
                signal,
                exit_code(signal).into(),
                stopping.clone(),
            )?;
            flag::register(signal, stopping.clone())?;
        }
        let (sender, receiver) = oneshot::channel();
        let mut sender = Some(sender);
        watch(&[SIGINT, SIGTERM], move |signal| {
            if let Some(sender) = sender.take() {
                let _ = sender.send(signal);
            }
        })?;
        Ok(Self(receiver.shared()))
    }

    /// Waits for the signal, and returns the exit code of a process that it had killed.
    pub(crate) async fn requested(self) -> u8 {
        exit_code(self.0.await.unwrap_or(SIGTERM))
    }
}

/// Calls `reload` after each SIGHUP, on a thread where it may wait for the disk.
pub(crate) fn on_hangup(mut reload: impl FnMut() + Send + 'static) -> io::Result<()> {
    watch(&[SIGHUP], move |_| reload())
}

fn watch(signals: &[i32], handle: impl FnMut(i32) + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new(signals)?;
    thread::Builder::new()
        .name("carousel-signal".into())
        .spawn(move || signals.forever().for_each(handle))?;
    Ok(())
}

/// As shells report it.
fn exit_code(signal: i32) -> u8 {
    128 + signal as u8
}
