//! On whose behalf a store's calls are made.

use std::sync::Arc;

use crate::contract::{Error, Result, Value};
use crate::table::{Clause, Table, Test, convert};

#[derive(Clone, Default)]
pub struct Access {
    pub tenants: Tenants,
    /// Whether new rows are stored in any state, and with the stamps that they are given.
    pub is_import: bool,
}

/// Whose rows a call may see and write.
#[derive(Clone, Default)]
pub enum Tenants {
    #[default]
    Unchosen,
    One(Arc<Value>),
    All,
}

impl Tenants {
    pub fn one(id: impl Into<sea_orm::Value>) -> Self {
        Self::One(Arc::new(convert::from_sea(id.into())))
    }
}

impl Access {
    /// The tenant that calls on an entity are kept to. `None` if they see all of its rows.
    pub fn tenant(&self, table: &Table) -> Result<Option<Value>> {
        match (table.tenant, &self.tenants) {
            (None, _) | (_, Tenants::All) => Ok(None),
            (_, Tenants::One(tenant)) => table.check_tenant(Value::clone(tenant)).map(Some),
            (Some(column), Tenants::Unchosen) => {
                let message =
                    "the entity has a tenant; call it through `for_tenant(id)` or `for_all_tenants()`";
                Err(Error::invalid(message).with_field(table.fields[column].name))
            }
        }
    }

    /// What the tenant's rows of an entity pass.
    pub fn restriction(&self, table: &Table) -> Result<Option<Clause>> {
        let tenant = table.tenant.zip(self.tenant(table)?);
        Ok(tenant.map(|(column, tenant)| Clause::Column(column, Test::Eq(tenant))))
    }

    /// This in a transaction that was begun with another. Neither widens the other's choice of one tenant.
    pub fn within(&self, transaction: &Self) -> Self {
        let tenants = match (&self.tenants, &transaction.tenants) {
            (own @ Tenants::One(_), _) | (own, Tenants::Unchosen) => own,
            (_, theirs) => theirs,
        };
        Self { tenants: tenants.clone(), is_import: self.is_import || transaction.is_import }
    }
}
