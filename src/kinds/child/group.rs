//! A running program: its process group, its pipes, and its end.

use std::io::{self, PipeWriter, Write};
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::unix::pipe;
use tokio::process::{Child, ChildStdin, Command};
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::watchdog::Watch;
use crate::task;

/// A running program. Dropping it kills everything that the program started.
pub(crate) struct Group {
    live: Arc<Mutex<Option<Live>>>,
    status: watch::Receiver<Option<Result<ExitStatus, io::ErrorKind>>>,
}

pub(crate) struct Pipes {
    /// The program sees its end only after [`Group::allow_end_of_input`].
    pub stdin: ChildStdin,
    pub stdout: OutputPipe,
    pub stderr: OutputPipe,
}

/// It ends after the last byte that the program wrote, even if a daemon still holds it open.
pub(crate) struct OutputPipe {
    pipe: pipe::Receiver,
    /// Closed when the program has ended. Dropped at the pipe's own end, which the sender notices.
    running: Option<oneshot::Receiver<()>>,
    /// How much is still to be read, once `running` is gone.
    left: usize,
}

/// A group that has not been killed yet. Dropping it does that.
struct Live {
    leader: Option<Pid>,
    watch: Option<Watch>,
    has_exited: bool,
}

impl Group {
    /// If `whole_input` is given, what fits of it is put in the pipe, and it is left with the rest.
    pub(super) fn start(
        mut command: Command,
        whole_input: Option<&mut &[u8]>,
    ) -> io::Result<(Self, Pipes)> {
        let (input, stdin) = io::pipe()?;
        // The usual input is whole before the program starts, so nothing can cut it short.
        let is_whole = whole_input.map_or(Ok(false), |bytes| fill(&stdin, bytes))?;
        let mut live = Live { leader: None, watch: None, has_exited: true };
        let watch = live.watch.insert(Watch::begin()?);
        if !is_whole {
            watch.hold(&stdin)?;
        }
        command.envs([watch.mark()]).process_group(0);
        let mut child =
            command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        child.id().inspect(|&leader| watch.set_group(leader));
        let leader = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        (live.leader, live.has_exited) = (leader, false);

        let outputs = child.stdout.take().zip(child.stderr.take());
        let (stdout, stderr) = outputs.ok_or_else(|| io::Error::other("it has no pipes"))?;
        let (stdout, stdout_open) = OutputPipe::new(stdout.into_owned_fd()?)?;
        let (stderr, stderr_open) = OutputPipe::new(stderr.into_owned_fd()?)?;
        let stdin = ChildStdin::from_std(OwnedFd::from(stdin).into())?;
        let (live, (ended, status)) = (Arc::new(Mutex::new(Some(live))), watch::channel(None));
        let ending = await_end(child, live.clone(), [stdout_open, stderr_open]);
        task::spawn(async move { ended.send(Some(ending.await.map_err(|error| error.kind()))) });
        Ok((Self { live, status }, Pipes { stdin, stdout, stderr }))
    }

    /// Until the program has ended, and the rest of its group is killed.
    pub async fn wait(&self) -> io::Result<ExitStatus> {
        let status = self.status.clone().wait_for(Option::is_some).await.ok().and_then(|end| *end);
        if status.is_none() {
            task::halt_if_shutting_down().await;
        }
        Ok(status.unwrap_or(Err(io::ErrorKind::Interrupted))?)
    }

    /// Says that no message is half written, so that closing stdin may end the program's input.
    pub fn allow_end_of_input(&self) {
        if let Some(Live { watch: Some(watch), .. }) = &mut *lock(&self.live) {
            watch.release();
        }
    }

    pub fn kill(&self) {
        lock(&self.live).take();
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        // The only failure is that the group has ended already.
        self.leader.map(|leader| kill_process_group(leader, Signal::KILL));
        match self.watch.take() {
            Some(watch) if self.has_exited => watch.end(),
            Some(watch) => watch.kill(),
            None => {}
        }
    }
}

/// Dropping `outputs` tells their readers that nothing more will come.
async fn await_end(
    mut child: Child,
    live: Arc<Mutex<Option<Live>>>,
    outputs: [oneshot::Sender<()>; 2],
) -> io::Result<ExitStatus> {
    let status = child.wait().await;
    let leader = lock(&live).as_mut().and_then(|live| {
        live.has_exited = true;
        live.leader
    });
    let exited = Instant::now();
    while leader.is_some_and(|leader| test_kill_process_group(leader).is_ok()) {
        let may_write = !outputs.iter().all(oneshot::Sender::is_closed);
        if exited.elapsed() >= if may_write { TIME_TO_WRITE } else { TIME_TO_DETACH } {
            break;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    lock(&live).take();
    status
}

/// Writes what the pipe takes without waiting, and says whether that was all.
fn fill(mut pipe: &PipeWriter, bytes: &mut &[u8]) -> io::Result<bool> {
    rustix::io::ioctl_fionbio(pipe, true)?;
    match pipe.write(bytes) {
        Ok(length) => *bytes = &bytes[length..],
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
        Err(error) => return Err(error),
    }
    Ok(bytes.is_empty())
}

impl OutputPipe {
    fn new(pipe: OwnedFd) -> io::Result<(Self, oneshot::Sender<()>)> {
        let (sender, running) = oneshot::channel();
        let pipe = pipe::Receiver::from_owned_fd(pipe)?;
        Ok((Self { pipe, running: Some(running), left: 0 }, sender))
    }
}

impl AsyncRead for OutputPipe {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { pipe, running, left } = self.get_mut();
        if running.as_mut().is_some_and(|running| Pin::new(running).poll(context).is_ready()) {
            *running = None;
            *left = rustix::io::ioctl_fionread(&*pipe)? as usize;
        }
        if into.remaining() == 0 || (running.is_none() && *left == 0) {
            return Poll::Ready(Ok(()));
        }
        let before = into.filled().len();
        ready!(Pin::new(pipe).poll_read(context, into))?;
        match into.filled().len() - before {
            0 => (*running, *left) = (None, 0),
            length => *left = left.saturating_sub(length),
        }
        Poll::Ready(Ok(()))
    }
}

fn lock(live: &Mutex<Option<Live>>) -> MutexGuard<'_, Option<Live>> {
    live.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For what is left in the group of a program that has exited, such as a `tee` on its output.
const TIME_TO_WRITE: Duration = Duration::from_millis(500);
/// For a daemon that has closed the pipes, but has yet to leave the group.
const TIME_TO_DETACH: Duration = Duration::from_millis(100);
