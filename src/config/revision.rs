//! What a running relay takes from a changed settings file.

use super::{Secret, Settings, text};
use crate::error::Result;

impl Settings {
    /// The settings' file as it is now, if that is not as it was.
    pub(crate) fn changed_text(&self) -> Option<Secret> {
        let (path, known) = self.file.as_ref().filter(|(path, _)| path.is_file())?;
        text::read_file(path).ok().map(Secret::new).filter(|text| text != known)
    }

    /// These settings with what a running relay takes from a changed file: the topic lists and the credentials.
    pub(crate) fn revised(&self, text: &Secret) -> Result<Self> {
        let new = Self::from_text_and_env(text.expose(), self.file.as_ref().map(|(path, _)| path.as_path()))?;
        let mut revised = Self { file: new.file, ..self.clone() };
        revised.rules.allowed_topics = new.rules.allowed_topics;
        revised.rules.denied_topics = new.rules.denied_topics;
        revised.kafka.take_credentials(new.kafka);
        if let Some((target, new)) = revised.target.as_mut().zip(new.target) {
            target.password = new.password;
        }
        Ok(revised)
    }
}
