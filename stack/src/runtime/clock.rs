//! Where a core's time comes from.

use std::time::{Duration, Instant};
#[cfg(test)]
use std::{cell::Cell, rc::Rc};

use carousel_pacer::Timestamp;

/// A core's clock. All cores of a stack count from the same epoch.
#[derive(Clone, Debug)]
pub(crate) struct Clock {
    epoch: Instant,
    /// The time of a simulation, which stands in for the system's.
    #[cfg(test)]
    simulated: Option<Rc<Cell<Timestamp>>>,
}

impl Clock {
    pub(crate) fn system(epoch: Instant) -> Self {
        Self {
            epoch,
            #[cfg(test)]
            simulated: None,
        }
    }

    #[cfg(test)]
    pub(crate) fn simulated(time: Rc<Cell<Timestamp>>) -> Self {
        Self {
            epoch: Instant::now(),
            simulated: Some(time),
        }
    }

    pub(crate) fn now(&self) -> Timestamp {
        #[cfg(test)]
        if let Some(time) = &self.simulated {
            return time.get();
        }
        self.timestamp(Instant::now())
    }

    pub(crate) fn instant(&self, at: Timestamp) -> Instant {
        self.epoch + Duration::from_nanos(at.as_nanos())
    }

    pub(crate) fn timestamp(&self, at: Instant) -> Timestamp {
        Timestamp::ZERO + at.saturating_duration_since(self.epoch)
    }
}
