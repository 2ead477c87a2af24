//! Accounts: people, and the bots behind project and group access tokens.

use super::{Parent, State, Token};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum UserState {
    #[default]
    Active,
    Blocked,
    Deactivated,
}

/// A user's personal namespace has the user's own ID.
#[derive(Clone, Debug, Default)]
pub struct User {
    pub id: u64,
    pub name: String,
    pub state: UserState,
    pub is_admin: bool,
    /// An external user sees nothing internal without a role.
    pub is_external: bool,
    /// Only the user and administrators can list the user's projects.
    pub private_profile: bool,
    pub language: String,
    pub(super) username: String,
    pub(super) bot_of: Option<Parent>,
}

impl State {
    /// Projects that are added under this name from now on are in the user's own namespace.
    pub fn add_user(&mut self, name: &str) -> u64 {
        let id = self.next_id();
        let language = self.settings.default_language.clone();
        self.users.insert(id, User { id, name: name.into(), language, ..User::default() });
        self.take_username(id, name);
        id
    }

    /// Adds the administrator `root`, with a token that works in Admin Mode too.
    pub fn add_root(&mut self, token: &str) {
        let root = self.add_user("root");
        self.user(root).is_admin = true;
        let scopes = vec!["api".into(), "admin_mode".into()];
        self.tokens.insert(token.into(), Token { scopes, ..Token::of_user(root) });
    }

    pub fn user(&mut self, id: u64) -> &mut User {
        self.users.get_mut(&id).expect("the user exists")
    }

    /// The old name gives 404, and the old paths of the user's projects redirect.
    pub fn rename_user(&mut self, id: u64, name: &str) {
        let old = self.users[&id].username.clone();
        if old == name {
            return;
        }
        self.usernames.remove(&old.to_lowercase());
        self.take_username(id, name);
        self.move_contents(&old, name);
    }

    fn take_username(&mut self, id: u64, name: &str) {
        self.user(id).username = name.into();
        self.usernames.insert(name.to_lowercase(), id);
        self.drop_redirects(name);
    }

    pub fn user_named(&self, name: &str) -> Option<&User> {
        self.users.get(self.usernames.get(&name.to_lowercase())?)
    }

    /// Digits alone are an ID, and anything else is a name.
    pub(super) fn find_user(&self, reference: &str) -> Option<&User> {
        reference.parse().map_or_else(|_| self.user_named(reference), |id| self.users.get(&id))
    }

    /// Removes the bots of a project or group, with their tokens.
    pub(super) fn remove_bots_of(&mut self, parent: Parent) {
        for (id, bot) in self.users.extract_if(.., |_, user| user.bot_of == Some(parent)) {
            self.usernames.remove(&bot.username.to_lowercase());
            self.tokens.retain(|_, token| token.user != Some(id));
        }
    }
}
