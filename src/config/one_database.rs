//! The settings of one database, made from those of its fleet.

use super::Settings;
use super::fleet::fill;
use crate::error::{Error, Result, printable};

impl Settings {
    /// The settings of one database of a fleet, as if they had been written for it alone. It fails if the name does not
    /// match `postgres.databases`, or without that setting, if it is not the one in `postgres.url`.
    pub fn for_database(&self, database: &str) -> Result<Self> {
        let name = printable(database);
        match &self.fleet {
            Some(_) if self.covers(database) => Ok(self.specialised(database)),
            Some(_) => Err(Error::settings(format!("database {name} does not match postgres.databases"))
                .with_hint("Check its spelling, or add it to that setting.")),
            None if self.target()?.database == database => Ok(self.clone()),
            None => Err(Error::settings(format!(
                "these settings are for database {}, and not for {name}",
                printable(&self.target()?.database)
            ))
            .with_hint("To relay several databases of one server, set postgres.databases.")),
        }
    }

    pub(crate) fn is_fleet(&self) -> bool {
        self.fleet.is_some()
    }

    /// Whether the fleet has a database of this name.
    pub(crate) fn covers(&self, database: &str) -> bool {
        self.fleet.as_ref().is_some_and(|fleet| fleet.covers(database))
    }

    /// A fleet of this database alone.
    #[cfg(feature = "cli")]
    pub(crate) fn narrowed_to(&self, database: &str) -> Result<Self> {
        self.for_database(database)?;
        let mut narrowed = self.clone();
        if let Some(fleet) = &mut narrowed.fleet {
            fleet.only = Some(database.to_owned());
        }
        Ok(narrowed)
    }

    pub(crate) fn slot_of(&self, database: &str) -> String {
        fill(&self.slot, database)
    }

    pub(crate) fn specialised(&self, database: &str) -> Self {
        let mut own = Self {
            fleet: None,
            slot: self.slot_of(database),
            publication: fill(&self.publication, database),
            ..self.clone()
        };
        database.clone_into(&mut own.rules.database);
        if let Some(target) = &mut own.target {
            database.clone_into(&mut target.database);
        }
        own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_database_gets_its_own_slot_and_publication() {
        let load = |more: &str| {
            Settings::from_toml(&format!("[postgres]\nurl = 'postgres://u@h'\ndatabases = ['t_*']\n{more}"))
        };
        let fleet = load("").unwrap();
        assert_eq!(fleet.target().unwrap().database, "postgres");
        let one = fleet.for_database("t_1").unwrap();
        assert_eq!(
            [&one.slot, &one.publication, &one.target().unwrap().database],
            ["outbox_relay_t_1", "outbox_relay_t_1", "t_1"]
        );
        assert!(fleet.for_database("other").is_err() && one.for_database("t_2").is_err());
        assert!(load("slot = 'outbox'").unwrap_err().to_string().contains("a slot of its own"));
        assert!(load("slot = '{database}_{database}'").is_err());
    }
}
