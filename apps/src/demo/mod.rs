//! `carousel demo`.
//!
//! ```text
//! browser <------------------------------ site <- media
//! viewers <- relay, by way of the link <- site <- media
//! ```
//!
//! Both sites run on the server's cores, paced by the [`controls`]. The [`viewers`] and the
//! [`relay`] have a thread each. [`samples`] measures them all for the page.

mod bottleneck;
mod chromium;
mod controls;
mod media;
mod playlist;
mod relay;
mod reply;
mod samples;
mod site;
mod viewers;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use std::{io, thread};

use carousel_net::{BoxError, ClientTls, Core, ServerTls, Stack, http};
use clap::{Args, value_parser};

use self::bottleneck::Bottleneck;
use self::controls::{Controls, MAX_VIEWERS, Settings};
use self::media::Media;
use self::relay::Relay;
use self::samples::History;
use self::site::DemoService;
use self::viewers::Experience;
use crate::server::{HttpServer, ServerHooks};

#[derive(Args)]
pub(crate) struct Demo {
    /// Play the HLS stream in this folder, or with this playlist [default: a clip that is built in]
    #[arg(long, value_name = "DIR")]
    media: Option<PathBuf>,
    /// Background viewers at the start; the page can change it
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = value_parser!(u8).range(..=MAX_VIEWERS as i64))]
    viewers: u8,
    #[command(flatten)]
    server: HttpServer,
}

/// What the demo's threads have in common. No packet of the server's waits for these locks.
struct DemoState {
    media: Media,
    controls: Mutex<Controls>,
    link: Mutex<Bottleneck>,
    experience: Mutex<Experience>,
    history: Mutex<History>,
}

impl Demo {
    pub(crate) fn run(self) -> Result<ExitCode, BoxError> {
        let media = match &self.media {
            Some(path) => Media::open(path).map_err(|it| format!("cannot play {path:?}: {it}"))?,
            None => Media::built_in()?,
        };
        let settings = Settings {
            pacing: true,
            // Under what the player asks for, so that the control's first move shows either way.
            kbit: (media.stream.top_kbit() * 5 / 2).next_multiple_of(100),
            viewers: self.viewers.into(),
        };
        let shared = Arc::new(DemoState {
            link: Mutex::new(Bottleneck::new(
                Instant::now(),
                bottleneck::line_rate(media.stream.top_kbit()),
            )),
            media,
            controls: Mutex::new(Controls::new(settings)),
            experience: Mutex::default(),
            history: Mutex::default(),
        });
        let background_viewers = Viewers {
            shared: shared.clone(),
            tls: ServerTls::self_signed(["localhost"])?,
        };
        let for_viewers = false;
        self.server.run(
            "the demo",
            DemoService {
                shared,
                for_viewers,
            },
            background_viewers,
        )
    }
}

/// The viewers, and the site that they watch.
#[derive(Clone)]
struct Viewers {
    shared: Arc<DemoState>,
    tls: ServerTls,
}

impl ServerHooks for Viewers {
    fn start(&self, core: &Core, on_sockets: bool) -> Result<(), BoxError> {
        if on_sockets {
            self.host(core)?;
        } else if core.index() == 0 {
            // A frame device has no loopback, so the viewers get a stack of their own.
            let background_viewers = self.clone();
            background("origin", move || {
                Ok(Stack::builder().run(|core| async move {
                    background_viewers.host(&core)?;
                    std::future::pending().await
                })?)
            })?;
        }
        if core.index() == 0 {
            core.spawn(samples::record(core.clone(), self.shared.clone()));
        }
        Ok(())
    }

    fn directions(&self, plain: SocketAddr, secure: SocketAddr, tls: &ServerTls) -> Option<String> {
        let [plain, secure] = [plain, secure].map(|address| match address.ip().is_unspecified() {
            true => (Ipv4Addr::LOCALHOST, address.port()).into(),
            false => address,
        });
        let command = chromium::command(secure, tls);
        let command = command.map(|it| format!("To watch over HTTP/3:\n  {it}\n\n"));
        Some(format!(
            "\n{}Open http://{plain}/\n",
            command.unwrap_or_default()
        ))
    }
}

impl Viewers {
    /// Serves the viewers from `core`. The first core also starts them.
    fn host(&self, core: &Core) -> Result<(), BoxError> {
        let mut server = http::Server::new(core);
        let address = server.listen_tls((Ipv4Addr::LOCALHOST, 0).into(), &self.tls)?;
        let (shared, for_viewers) = (self.shared.clone(), true);
        core.spawn(server.serve(DemoService {
            shared,
            for_viewers,
        }));
        if core.index() == 0 {
            let relay = Relay::new(address, MAX_VIEWERS)
                .map_err(|error| format!("cannot set up the emulated link: {error}"))?;
            let (addresses, shared) = (relay.addresses()?, self.shared.clone());
            let tls = ClientTls::from_pem(self.tls.certificate_pem().as_bytes())?;
            background("viewers", move || viewers::run(shared, addresses, tls))?;
            let shared = self.shared.clone();
            background("link", move || Ok(relay.run(&shared.link)?))?;
        }
        Ok(())
    }
}

/// Runs `work` on a thread, which ends with the process.
fn background(
    name: &'static str,
    work: impl FnOnce() -> Result<(), BoxError> + Send + 'static,
) -> io::Result<()> {
    let run = move || work().inspect_err(|error| tracing::error!("the {name} failed: {error}"));
    let thread = thread::Builder::new().name(format!("demo-{name}"));
    thread.spawn(run).map(drop)
}

/// Whatever a panic left half done is only a measurement.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
