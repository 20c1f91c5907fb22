//! The `schedules` section, and the times that a schedule names.

use std::sync::Arc;
use std::time::Duration;

use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::listener::check_name;
use crate::contract::did_you_mean;
use crate::settings::reader::{choice, duration, list, text};
use crate::settings::{At, Item, Reader, section, settings};

#[derive(Clone, PartialEq)]
pub(crate) struct Schedule {
    /// Its name as a client: `schedule.NAME`.
    pub client: String,
    pub timing: Timing,
    pub send: String,
    /// Whether it fires late for the latest time that it has missed.
    pub catches_up: bool,
    pub may_overlap: bool,
}

/// All times are in milliseconds since 1970.
#[derive(Clone, PartialEq)]
pub(crate) enum Timing {
    Every(i64),
    Cron(Arc<Cron>, TimeZone),
}

settings! {
    struct ScheduleKeys {
        /// Listeners see schedule.NAME in `<from>`.
        name: String = text().check(|item, name| check_name(item, &name).then_some(name)),
        /// The time between firings, of at least 10ms.
        every: Option<Duration> = duration().check(period).optional(),
        /// A cron line of five fields, or of six with the seconds first.
        cron: Option<Cron> = text().check(cron).optional(),
        /// The IANA time zone of the cron line. By default, UTC.
        timezone: Option<TimeZone> = text().check(time_zone).optional(),
        /// The message, as XML.
        send: At<String> = text().located(),
        /// Whether the latest missed time fires late (the default), or none does.
        missed: bool = choice(&[("latest", true), ("skip", false)]).or(true),
        /// Whether a time is skipped while the last firing still runs (the default).
        overlap: bool = choice(&[("skip", false), ("allow", true)]).or(false),
    }
}

/// Each has the line of its `send`.
pub(super) fn schedules() -> Reader<Vec<At<Schedule>>> {
    let each = section::<ScheduleKeys>().called("a schedule").check(schedule);
    list(each).check(|item, all| {
        for (at, own) in all.iter().enumerate() {
            if all[..at].iter().any(|other| other.value.client == own.value.client) {
                let name = &own.value.client[PREFIX.len()..];
                item.faults.add(own.line, format!("there is already a schedule named \"{name}\""));
            }
        }
        Some(all)
    })
}

impl Timing {
    /// Its first time after `after`. `origin` is a time from which `every` counts.
    pub fn next(&self, origin: i64, after: i64) -> Option<i64> {
        match self {
            Self::Every(period) => Some(after - (after - origin).rem_euclid(*period) + period),
            Self::Cron(cron, zone) => {
                let after =
                    Timestamp::from_millisecond(after).ok()?.to_zoned_datetime(zone.clone());
                Some(cron.find_next_occurrence(&after, false).ok()?.timestamp().as_millisecond())
            }
        }
    }

    /// Its last time from `first`, which is one of its times, up to `now`.
    pub fn latest(&self, first: i64, now: i64) -> i64 {
        let found = || match self {
            Self::Every(period) => Some(now - (now - first).rem_euclid(*period)),
            Self::Cron(cron, zone) => {
                let now = Timestamp::from_millisecond(now).ok()?.to_zoned_datetime(zone.clone());
                Some(cron.find_previous_occurrence(&now, true).ok()?.timestamp().as_millisecond())
            }
        };
        found().filter(|time| (first..=now).contains(time)).unwrap_or(first)
    }
}

impl std::fmt::Display for Timing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Every(period) => write!(f, "{period}ms"),
            Self::Cron(cron, zone) => write!(f, "{cron} {}", zone.iana_name().unwrap_or_default()),
        }
    }
}

fn schedule(item: Item<'_>, keys: ScheduleKeys) -> Option<At<Schedule>> {
    let timing = match (item.get("every"), item.get("cron"), item.get("timezone")) {
        (None, None, _) => item.missing(&["every", "cron"], "every or cron"),
        (Some(_), Some(cron), _) => cron.fault("give every or cron, not both"),
        (Some(_), None, Some(zone)) => zone.fault("it applies only to cron"),
        (Some(_), None, None) => Some(Timing::Every(keys.every?.as_millis() as i64)),
        (None, Some(_), _) => {
            Some(Timing::Cron(Arc::new(keys.cron?), keys.timezone.unwrap_or(TimeZone::UTC)))
        }
    }?;
    let schedule = Schedule {
        client: format!("{PREFIX}{}", keys.name),
        timing,
        send: keys.send.value,
        catches_up: keys.missed,
        may_overlap: keys.overlap,
    };
    Some(At { value: schedule, line: keys.send.line })
}

fn period(item: Item<'_>, period: Duration) -> Option<Duration> {
    if period < Duration::from_millis(10) { item.fault("the least is 10ms") } else { Some(period) }
}

fn cron(item: Item<'_>, line: String) -> Option<Cron> {
    let fields = line.split_whitespace().count();
    let is_nickname = line.trim_start().starts_with('@');
    let parser = CronParser::builder().sloppy_ranges(true);
    let why = match parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(&line) {
        Err(_) if is_nickname => "expected @hourly, @daily, @weekly, @monthly or @yearly".into(),
        _ if !is_nickname && !(5..=6).contains(&fields) => {
            format!("expected 5 fields (minute, hour, day, month, weekday), found {fields}")
        }
        Err(error) => error.to_string(),
        Ok(cron) => {
            let timing = Timing::Cron(Arc::new(cron.clone()), TimeZone::UTC);
            if timing.next(0, 0).is_some() {
                return Some(cron);
            }
            "no date matches it".into()
        }
    };
    item.fault(format!("\"{line}\" is not a usable cron line: {why}"))
}

fn time_zone(item: Item<'_>, name: String) -> Option<TimeZone> {
    TimeZone::get(name.trim()).ok().or_else(|| {
        let known: Vec<_> = jiff::tz::db().available().map(|own| own.to_string()).collect();
        let hint = did_you_mean(&name, known.iter().map(String::as_str));
        item.fault(format!("\"{name}\" is not an IANA time zone, such as Europe/Berlin{hint}"))
    })
}

const PREFIX: &str = "schedule.";
