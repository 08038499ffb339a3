//! Every way for a tenant to come by a repository or a set.

use std::cell::RefCell;

use anyhow::{Result, anyhow};
use sea_orm::{DatabaseConnection, TransactionTrait};
use sixfold::prelude::*;
use sixfold::{Bundle, Repositories};

use super::caller::{Place, TENANTS};
use super::entities::memo::Memo;

#[derive(Repositories)]
struct Inner(Repo<Memo>);

#[derive(Repositories)]
struct Repos(Bundle<Inner>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Store,
    /// From a store that was another tenant's, and all tenants'.
    Rescoped,
    Import,
    Bundle,
    ScopedBundle,
    RepoSet,
    Begin,
    Closure,
    RepoClosure,
    BundleClosure,
    /// In the other tenant's transaction.
    Within,
    Join,
    Savepoint,
    RepoSavepoint,
    BundleSavepoint,
}

/// What becomes of the calls that are made in a transaction.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    pub commits: bool,
    pub keeps_savepoint: bool,
}

/// Why the test takes work back.
#[derive(Debug, thiserror::Error)]
#[error("undone")]
struct Undone;

impl Way {
    pub const DIRECT: [Self; 6] =
        [Self::Store, Self::Rescoped, Self::Import, Self::Bundle, Self::ScopedBundle, Self::RepoSet];
    pub const IN_TRANSACTION: [Self; 9] = [
        Self::Begin,
        Self::Closure,
        Self::RepoClosure,
        Self::BundleClosure,
        Self::Within,
        Self::Join,
        Self::Savepoint,
        Self::RepoSavepoint,
        Self::BundleSavepoint,
    ];

    /// The methods that it goes through.
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::Store => &["Store::for_tenant", "Store::repo", "Store::atomic", "Repo::repo"],
            Self::Rescoped => &["Store::for_all_tenants"],
            Self::Import => &["Store::for_import"],
            Self::Bundle => &["Store::bundle", "Bundle::atomic"],
            Self::ScopedBundle => &["Bundle::for_tenant", "Bundle::for_all_tenants", "Bundle::wrap"],
            Self::RepoSet => &["Repo::atomic"],
            Self::Begin => &[
                "Store::begin",
                "Transaction::repo",
                "Transaction::atomic",
                "Transaction::commit",
                "Transaction::rollback",
            ],
            Self::Closure => &["Store::transaction"],
            Self::RepoClosure | Self::RepoSavepoint => &["Repo::transaction"],
            Self::BundleClosure | Self::BundleSavepoint => &["Bundle::transaction"],
            Self::Within => &["Bundle::within"],
            Self::Join => &["Store::join"],
            Self::Savepoint => &["Transaction::savepoint"],
        }
    }

    /// The simplest that must give the same answers, for a reference.
    pub fn simplest(self) -> Self {
        match self {
            Self::Import => self,
            Self::Savepoint | Self::RepoSavepoint | Self::BundleSavepoint => Self::Savepoint,
            _ if Self::DIRECT.contains(&self) => Self::Store,
            _ => Self::Begin,
        }
    }

    /// Runs `work` on the first part of a turn and then on the second. Only the first is in any savepoint.
    /// Gives the errors with which a savepoint and the transaction ended.
    pub async fn take(
        self,
        (unscoped, theirs): (&Store, &DatabaseConnection),
        tenant: &str,
        ending: Ending,
        work: impl AsyncFn(Place, usize) -> Result<()>,
    ) -> Result<Vec<ErrorKind>> {
        let other = TENANTS[usize::from(tenant == TENANTS[0])];
        let (store, errors) = (unscoped.for_tenant(tenant), RefCell::new(Vec::new()));
        let bundle =
            || unscoped.bundle::<Repos>().for_tenant(other).wrap(|_| {}).for_all_tenants().for_tenant(tenant);
        let undo_unless = |keeps: bool| if keeps { Ok(()) } else { Err(anyhow!(Undone)) };
        let both = async |place: Place| {
            work(place.clone(), 0).await?;
            work(place, 1).await
        };
        let whole = async |place| both(place).await.and(undo_unless(ending.commits));
        let part = async |place| work(place, 0).await.and(undo_unless(ending.keeps_savepoint));
        let note = |result: Result<()>| match result {
            Err(error) if !error.is::<Undone>() => {
                error.downcast().map(|error: sixfold::Error| errors.borrow_mut().push(error.kind()))
            }
            _ => Ok(()),
        };
        let end = async |transaction: Transaction| {
            let ended =
                if ending.commits { transaction.commit().await } else { transaction.rollback().await };
            ended.map_err(anyhow::Error::from)
        };
        let result = match self {
            Self::Store => both(Place::in_store(&store)).await,
            Self::Rescoped => {
                both(Place::in_store(&unscoped.for_tenant(other).for_all_tenants().for_tenant(tenant))).await
            }
            Self::Import if ending.commits => both(Place::in_import(&store.for_import())).await,
            Self::Import => both(Place::in_import(&unscoped.for_import().for_tenant(tenant))).await,
            Self::Bundle => both(Place::in_bundle(&store.bundle())).await,
            Self::ScopedBundle => both(Place::in_bundle(&bundle())).await,
            Self::RepoSet => {
                both(Place { repo: store.repo(), empty_set: store.repo::<Memo>().atomic(), is_import: false })
                    .await
            }
            Self::Closure => store.transaction(|inner| whole(Place::in_transaction(&inner))).await,
            Self::RepoClosure => {
                store.repo::<Memo>().transaction(|inner| whole(Place::in_transaction(&inner))).await
            }
            Self::BundleClosure => bundle().transaction(|inner| whole(Place::in_bundle(&inner))).await,
            Self::Join => {
                let transaction = theirs.begin().await?;
                let result = store.join(&transaction, |inner| whole(Place::in_transaction(&inner))).await;
                transaction.commit().await?;
                result
            }
            Self::Begin => {
                let transaction = store.begin().await?;
                both(Place::in_transaction(&transaction)).await?;
                end(transaction).await
            }
            Self::Within => {
                let transaction = unscoped.for_tenant(other).begin().await?;
                both(Place::in_bundle(&bundle().within(&transaction))).await?;
                end(transaction).await
            }
            Self::Savepoint | Self::RepoSavepoint | Self::BundleSavepoint => {
                let transaction = store.begin().await?;
                let nested = |inner: Transaction| part(Place::in_transaction(&inner));
                note(match self {
                    Self::Savepoint => transaction.savepoint(nested).await,
                    Self::RepoSavepoint => transaction.repo::<Memo>().transaction(nested).await,
                    _ => {
                        bundle()
                            .within(&transaction)
                            .transaction(|inner| part(Place::in_bundle(&inner)))
                            .await
                    }
                })?;
                work(Place::in_transaction(&transaction), 1).await?;
                end(transaction).await
            }
        };
        note(result)?;
        Ok(errors.into_inner())
    }
}

impl Place {
    pub fn in_store(store: &Store) -> Self {
        Self { repo: store.repo(), empty_set: store.atomic(), is_import: false }
    }

    /// Across tenants, by either way there.
    pub fn for_all_tenants(store: &Store, by_bundle: bool) -> Self {
        if by_bundle {
            Self::in_bundle(&store.bundle::<Repos>().for_all_tenants())
        } else {
            Self::in_store(&store.for_all_tenants())
        }
    }

    fn in_import(store: &Store) -> Self {
        Self { is_import: true, ..Self::in_store(store) }
    }

    fn in_transaction(transaction: &Transaction) -> Self {
        Self { repo: transaction.repo(), empty_set: transaction.atomic(), is_import: false }
    }

    fn in_bundle(bundle: &Bundle<Repos>) -> Self {
        Self { repo: bundle.0.0.clone(), empty_set: bundle.atomic(), is_import: false }
    }
}
