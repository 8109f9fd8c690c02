//! A core inside another event loop, in real time.

use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use carousel_net::{Rate, Stack};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

const LENGTH: usize = 1_000_000;

/// Reads to the end, and returns how many bytes came and how long that took.
fn download(address: SocketAddr) -> JoinHandle<(usize, Duration)> {
    thread::spawn(move || {
        let start = Instant::now();
        let length = TcpStream::connect(address)
            .unwrap()
            .read_to_end(&mut Vec::new());
        (length.unwrap(), start.elapsed())
    })
}

#[track_caller]
fn assert_paced(client: JoinHandle<(usize, Duration)>) {
    let (length, took) = client.join().unwrap();
    assert_eq!(length, LENGTH);
    assert!((0.45..5.0).contains(&took.as_secs_f64()), "{took:?}");
}

#[test]
fn a_mio_loop_needs_only_the_descriptor() {
    let mut stack = Stack::builder().embed().unwrap();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(8));
    let source = &mut SourceFd(&stack.as_raw_fd());
    poll.registry()
        .register(source, Token(0), Interest::READABLE)
        .unwrap();
    let listener = stack.core().listen_tcp(([127, 0, 0, 1], 0).into()).unwrap();
    let client = download(listener.local_addr());
    let (sender, accepted) = std::sync::mpsc::channel();
    stack
        .core()
        .spawn(async move { sender.send(listener.accept().await.unwrap()) });

    let mut polls = 0;
    while !stack.has_ended() {
        poll.poll(&mut events, Some(Duration::from_secs(10)))
            .unwrap();
        assert!(!events.is_empty(), "the descriptor stayed quiet");
        stack.poll().unwrap();
        polls += 1;
        // This write comes from outside the core's tasks, and leaves only after the shutdown.
        if let Ok(mut stream) = accepted.try_recv() {
            stream.set_pace(Rate::from_mbit(16));
            assert!(futures_util::FutureExt::now_or_never(stream.write(vec![0; LENGTH])).is_none());
            drop(stream);
            stack.shut_down();
        }
    }
    assert_paced(client);
    assert!(polls < 5000, "it spins: {polls} polls");
}

#[test]
fn more_than_one_core_cannot_be_embedded() {
    let error = Stack::builder().cores(2).embed().unwrap_err();
    assert_eq!(error.to_string(), "an embedded stack has one core, not 2");
}

#[cfg(feature = "tokio")]
#[test]
fn tokio_tasks_and_timers_work_with_the_core() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let run = Stack::builder().run_in_tokio(|core| async move {
        let listener = core.listen_tcp(([127, 0, 0, 1], 0).into())?;
        let (address, client) = (listener.local_addr(), download(listener.local_addr()));
        let tasks = tokio::task::spawn_local(async move {
            let mut stream = listener.accept().await?;
            stream.set_pace(Rate::from_mbit(16));
            tokio::io::copy(&mut tokio::io::repeat(0).take(LENGTH as u64), &mut stream).await?;
            stream.shutdown().await?;

            // Far more reads than the core's budget for a turn.
            let mut ours = core.connect_tcp(address).await?;
            listener.accept().await?.write(vec![7; 1000]).await?;
            for _ in 0..1000 {
                assert_eq!(ours.read_u8().await?, 7);
            }
            core.sleep(Duration::from_millis(1)).await;
            std::io::Result::Ok(())
        });
        tokio::time::timeout(Duration::from_secs(20), tasks).await???;
        assert_paced(client);
        Ok(())
    });
    tokio::task::LocalSet::new()
        .block_on(&runtime, run)
        .unwrap();
}
