//! From a [`Call`] to the typed method that it stands for.
//!
//! An entity's categories are a pair of types, and each half knows the calls that are its own.

use std::marker::PhantomData;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt};
use sixfold::__derived::{all_by, field, get_by, get_each, seed, tag};
use sixfold::prelude::*;
use sixfold::table::Record;
use sixfold::table::category::{
    AppendOnly, Fed, Filtered, IdKeyed, Leased, Mvcc, Singleton, SoftDeleted, Stateful,
};
use sixfold::{Error, Result, Row, Update};

use crate::call::{Answer, Call, Subject};
use crate::steps::{self, AddStep};
use crate::typed::{entities, entity, filter, id, moving, operation, states};

/// A call that only this crate can make or read.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Request<'a>(&'a Call);

/// An answer, if the call was this category's.
#[doc(hidden)]
pub struct Response(Option<Answer>);

/// What adds each kind of step that an entity has to a set.
#[doc(hidden)]
pub struct Steps(Vec<AddStep>);

type Reply<'a> = BoxFuture<'a, Result<Response>>;

/// `R` implements the traits of these categories for `T`.
#[diagnostic::on_unimplemented(
    message = "`{R}` does not implement every repository trait of `{T}`'s categories"
)]
pub trait Traits<T, R> {
    #[doc(hidden)]
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a>;
}

/// `Repo<T>` has the building blocks of these categories.
pub trait Blocks<T> {
    #[doc(hidden)]
    fn drive<'a>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a>;

    #[doc(hidden)]
    fn steps() -> Steps {
        Steps(Vec::new())
    }

    #[doc(hidden)]
    fn with_deleted(repo: Repo<T>) -> Repo<T> {
        repo
    }
}

/// Answers the listed calls, and passes on the rest.
macro_rules! answers {
    ($request:ident: $($call:pat => $answer:expr,)*) => {
        answers! { $request or pass() => $($call => $answer,)* }
    };
    ($request:ident or $other:expr => $($call:pat => $answer:expr,)*) => {
        Box::pin(async move {
            Ok(Response(Some(match $request.0 {
                $($call => Answer::from($answer),)*
                _ => return $other.await,
            })))
        })
    };
}

fn found<T: Record>(entity: Option<T>) -> Option<Row> {
    entity.as_ref().map(T::to_row)
}

fn rows<T: Record>(entities: Vec<T>) -> Vec<Row> {
    entities.iter().map(T::to_row).collect()
}

fn page<T: Record>(listing: Listing<T>) -> Result<Answer> {
    listing.try_map(|entity| Ok(entity.to_row())).map(Answer::Page)
}

fn pass<'a>() -> Reply<'a> {
    Box::pin(async { Ok(Response(None)) })
}

fn either<'a>(first: Reply<'a>, second: Reply<'a>) -> Reply<'a> {
    Box::pin(async move {
        match first.await? {
            Response(None) => second.await,
            answered => Ok(answered),
        }
    })
}

impl<T, R, Writes: Traits<T, R>, Reads: Traits<T, R>> Traits<T, R> for (Writes, Reads) {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        either(Writes::drive(repo, request), Reads::drive(repo, request))
    }
}

macro_rules! without_traits {
    ($($tag:ident),*) => {$(
        impl<T, R> Traits<T, R> for tag::$tag {
            fn drive<'a>(_: &'a R, _: Request<'a>) -> Reply<'a> {
                pass()
            }
        }
    )*};
}

without_traits!(ReadOnly, Unfiltered, Fed, Leased, SoftDeleted);

impl<T: Singleton, R: SingletonRepository<T>> Traits<T, R> for tag::Singleton {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request:
            Call::Current => found(repo.get().await?),
            Call::Upsert(row) => repo.upsert(&entity(row)?).await?.to_row(),
            Call::Clear => repo.delete().await?,
        }
    }
}

impl<T: IdKeyed, R: IdKeyedRepository<T>> Traits<T, R> for tag::IdKeyed {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request:
            Call::Save(row) => repo.save(&entity(row)?).await?.to_row(),
            Call::Get(key) => found(repo.get(&id::<T>(key)?).await?),
            Call::Delete(key) => repo.delete(&id::<T>(key)?).await?,
            Call::ListItems(at) => page(repo.list_items(at.clone()).await?)?,
        }
    }
}

impl<T: Stateful, R: StatefulRepository<T>> Traits<T, R> for tag::Stateful {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request or <tag::IdKeyed as Traits<T, R>>::drive(repo, request) =>
            Call::TransitionIf(key, step) => {
                let (from, to, update) = moving::<T>(step)?;
                repo.transition_if(&id::<T>(key)?, from, to, update).await?
            },
        }
    }
}

impl<T: Filtered, R: FilteredQueryRepository<T>> Traits<T, R> for tag::Filtered {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request:
            Call::Query(criteria, at) => page(repo.query(&filter::<T>(criteria), at.clone()).await?)?,
            Call::Count(criteria) => repo.count(&filter::<T>(criteria)).await?,
        }
    }
}

impl<T: AppendOnly, R: AppendOnlyRepository<T>> Traits<T, R> for tag::AppendOnly {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request:
            Call::Append(row) => repo.append(&entity(row)?).await?.to_row(),
            Call::PurgeBefore(threshold) => repo.purge_before(*threshold).await?,
        }
    }
}

impl<T: Mvcc, R: MvccRepository<T>> Traits<T, R> for tag::Mvcc {
    fn drive<'a>(repo: &'a R, request: Request<'a>) -> Reply<'a> {
        answers! { request:
            Call::AppendOp(action, terms) => repo.append_op(operation(action, terms)?).await?,
            Call::SnapshotAt(time, at) => page(repo.snapshot_at(*time, at.clone()).await?)?,
            Call::Get(key) => found(repo.get(&id::<T>(key)?).await?),
            Call::Retract(key, reason) => repo.retract(&id::<T>(key)?, reason).await?,
            Call::GetOperationLog(key, at) => {
                let log = repo.get_operation_log(&id::<T>(key)?, at.clone()).await?;
                Answer::Log(log.try_map(|entry| entry.try_map(|value| Ok(value.to_row())))?)
            },
        }
    }
}

/// Those of every entity.
fn lookups<'a, T: Record>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
    answers! { request:
        Call::GetMap(keys) => Answer::Each(get_each(repo, keys.clone()).await?.into_iter().map(Answer::Entity).collect()),
        Call::AllBy(place, values) => Answer::Groups(all_by(repo, *place, values.clone()).await?.into_iter().collect()),
        Call::GetBy(place, value) => get_by(repo, *place, value.clone()).await?,
    }
}

fn keyed_blocks<'a, T: IdKeyed>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
    answers! { request:
        Call::Create(row) => repo.create(&entity(row)?).await?.to_row(),
        Call::CreateIfAbsent(row) => repo.create_if_absent(&entity(row)?).await?,
        Call::UpdateIfExists(row) => repo.update_if_exists(&entity(row)?).await?,
        Call::Update(key, changes) => repo.update(&id::<T>(key)?, Update::from_changes(changes.clone())).await?,
        Call::UpdateReturning(key, changes) => {
            found(repo.update_returning(&id::<T>(key)?, Update::from_changes(changes.clone())).await?)
        },
        Call::GetOrCreateBy(place, batch) => rows(repo.get_or_create_by(field::<T, (), ()>(*place), &entities(batch)?).await?),
        Call::SaveMany(batch) => repo.save_many(&entities(batch)?).await?,
        Call::GetMany(keys) => rows(repo.get_many(&keys.iter().map(id::<T>).collect::<Result<Vec<_>>>()?).await?),
    }
}

fn stateful_blocks<'a, T: Stateful>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
    answers! { request or keyed_blocks(repo, request) =>
        Call::TransitionIfAny(key, from, step) => {
            let (_, to, update) = moving::<T>(step)?;
            repo.transition_if_any(&id::<T>(key)?, states::<T>(from)?, to, update).await?
        },
        Call::Transition(key, step) => {
            let (from, to, update) = moving::<T>(step)?;
            match repo.transition(&id::<T>(key)?, from, to, update).await? {
                Transition::Applied(entity) => Answer::Moved(true, Some(entity.to_row())),
                Transition::WrongState(entity) => Answer::Moved(false, Some(entity.to_row())),
                Transition::Missing => Answer::Moved(false, None),
            }
        },
    }
}

fn filtered_blocks<'a, T: Filtered>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
    answers! { request:
        Call::QueryCounted(criteria, at) => {
            let (listing, total) = repo.query_counted(&filter::<T>(criteria), at.clone()).await?;
            Answer::Counted(listing.try_map(|entity| Ok(entity.to_row()))?, total)
        },
        Call::First(criteria) => found(repo.first(&filter::<T>(criteria)).await?),
        Call::Stream(criteria) => rows(repo.stream(&filter::<T>(criteria)).try_collect().await?),
    }
}

fn sweeping_blocks<'a, T: Filtered + IdKeyed>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
    answers! { request or filtered_blocks(repo, request) =>
        Call::UpdateWhere(criteria, changes) => {
            repo.update_where(&filter::<T>(criteria), Update::from_changes(changes.clone())).await?
        },
        Call::ReplaceWhere(criteria, batch) => repo.replace_where(&filter::<T>(criteria), &entities(batch)?).await?,
        Call::DeleteWhere(criteria) => repo.delete_where(&filter::<T>(criteria)).await?,
    }
}

macro_rules! blocks {
    ($($writes:ident + $reads:ident for T: [$($bound:tt)*], steps [$($steps:ident),*] = |$repo:tt, $request:tt| $reply:expr;)*) => {$(
        impl<T: $($bound)*> Blocks<T> for (tag::$writes, tag::$reads) {
            fn drive<'a>($repo: &'a Repo<T>, $request: Request<'a>) -> Reply<'a> {
                $reply
            }

            fn steps() -> Steps {
                Steps(vec![$(steps::$steps::<T>),*])
            }
        }
    )*};
}

blocks! {
    Singleton + Unfiltered for T: [Singleton], steps [singleton] = |_, _| pass();
    Mvcc + Unfiltered for T: [Mvcc], steps [mvcc] = |_, _| pass();
    IdKeyed + Unfiltered for T: [IdKeyed], steps [keyed] = |repo, request| keyed_blocks(repo, request);
    Stateful + Unfiltered for T: [Stateful], steps [keyed, stateful] = |repo, request| stateful_blocks(repo, request);
    Singleton + Filtered for T: [Singleton + Filtered], steps [singleton, filtered] = |repo, request| filtered_blocks(repo, request);
    Mvcc + Filtered for T: [Mvcc + Filtered], steps [mvcc, filtered] = |repo, request| filtered_blocks(repo, request);
    IdKeyed + Filtered for T: [IdKeyed + Filtered], steps [keyed, filtered] = |repo, request| {
        either(keyed_blocks(repo, request), sweeping_blocks(repo, request))
    };
    Stateful + Filtered for T: [Stateful + Filtered], steps [keyed, stateful, filtered] = |repo, request| answers! { request or either(stateful_blocks(repo, request), sweeping_blocks(repo, request)) =>
        Call::TransitionWhere(criteria, step) => {
            let (from, to, update) = moving::<T>(step)?;
            let moved = repo.transition_where(&filter::<T>(criteria), from, to, update).await?;
            moved.iter().map(T::id_to_key).collect::<Vec<_>>()
        },
        Call::Claim(criteria, step, limit) => {
            let (from, to, update) = moving::<T>(step)?;
            rows(repo.claim(&filter::<T>(criteria), from, to, update, *limit).await?)
        },
    };
    AppendOnly + Filtered for T: [AppendOnly], steps [append_only, filtered] = |repo, request| answers! { request or filtered_blocks(repo, request) =>
        Call::AppendMany(batch) => repo.append_many(&entities(batch)?).await?,
        Call::PurgeWhere(criteria) => repo.purge_where(&filter::<T>(criteria)).await?,
    };
    ReadOnly + Filtered for T: [Filtered], steps [filtered] = |repo, request| answers! { request or filtered_blocks(repo, request) =>
        Call::Seed(row) => seed(repo, &entity(row)?).await?.to_row(),
    };
}

fn changes<T: Record>(changes: Listing<Change<T>>) -> Result<Answer> {
    changes.try_map(|change| change.try_map(|value| Ok(value.to_row()))).map(Answer::Changes)
}

impl<T: Fed, Rest: Blocks<T>> Blocks<T> for (Rest, tag::Fed) {
    fn drive<'a>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
        answers! { request or Rest::drive(repo, request) =>
            Call::Changes(after, limit) => changes(Listing::new(repo.changes(*after, *limit).await?, None))?,
            Call::Follow(after, count) => changes(Listing::new(repo.follow(*after).take(*count).try_collect().await?, None))?,
            Call::History(key, at) => changes(repo.history(&id::<T>(key)?, at.clone()).await?)?,
            Call::FeedSpan => repo.feed_span().await.map(|span| Answer::Span(*span.start(), *span.end()))?,
            Call::PositionAt(time) => repo.position_at(*time).await.map(|at| Answer::Span(at, at))?,
            Call::TrimFeed(through) => repo.trim_feed(*through).await?,
        }
    }

    fn steps() -> Steps {
        Rest::steps()
    }
}

impl<T: Leased, Rest: Blocks<T>> Blocks<T> for (Rest, tag::Leased) {
    fn drive<'a>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
        answers! { request or Rest::drive(repo, request) =>
            Call::ClaimLeased(criteria, step, limit, duration) => {
                let (from, to, update) = moving::<T>(step)?;
                let leases = repo.claim_leased(&filter::<T>(criteria), from, to, update, *limit, *duration).await?;
                Answer::Leases(leases.iter().map(|it| Lease::new(it.entity.to_row(), it.token, it.expires_at)).collect())
            },
            Call::Renew(key, token, duration) => Answer::Time(repo.renew(&id::<T>(key)?, *token, *duration).await?),
            Call::TransitionLeased(key, token, step) => {
                let (from, to, update) = moving::<T>(step)?;
                repo.transition_leased(&id::<T>(key)?, *token, from, to, update).await?
            },
        }
    }

    fn steps() -> Steps {
        let Steps(mut kinds) = Rest::steps();
        kinds.push(steps::leased::<T>);
        Steps(kinds)
    }
}

impl<T: SoftDeleted + IdKeyed, Rest: Blocks<T>> Blocks<T> for (Rest, tag::SoftDeleted) {
    fn drive<'a>(repo: &'a Repo<T>, request: Request<'a>) -> Reply<'a> {
        answers! { request or Rest::drive(repo, request) =>
            Call::Restore(key) => repo.restore(&id::<T>(key)?).await?,
            Call::PurgeDeleted(before) => repo.purge_deleted(*before).await?,
        }
    }

    fn steps() -> Steps {
        Rest::steps()
    }

    fn with_deleted(repo: Repo<T>) -> Repo<T> {
        repo.with_deleted()
    }
}

fn answer(response: Response) -> Result<Answer> {
    response
        .0
        .ok_or_else(|| Error::new(ErrorKind::Backend, "the suite made a call that this entity does not have"))
}

/// Any implementation of the entity's traits. It has one view, whichever a call asks for.
pub(crate) struct Implementation<T, R>(pub R, pub PhantomData<fn() -> T>);

#[async_trait]
impl<T: Record<Categories: Traits<T, R>>, R: Send + Sync> Subject for Implementation<T, R> {
    async fn call(&self, call: &Call) -> Result<Answer> {
        answer(<T::Categories as Traits<T, R>>::drive(&self.0, Request(call.split().1)).await?)
    }
}

#[async_trait]
impl<T: Record<Categories: Traits<T, Self> + Blocks<T>>> Subject for Repo<T> {
    async fn call(&self, call: &Call) -> Result<Answer> {
        if let Some(answer) = steps::drive(self, &T::Categories::steps().0, call).await? {
            return Ok(answer);
        }
        if let Call::InTransaction(calls) = call {
            let make_each = |transaction: Transaction| async move {
                let mut answers = Vec::new();
                for call in calls {
                    answers.push(Subject::call(&transaction.repo::<T>(), call).await?);
                }
                Ok(Answer::Each(answers))
            };
            return self.transaction(make_each).await;
        }
        let traits = either(
            <T::Categories as Traits<T, Self>>::drive(self, Request(call)),
            lookups(self, Request(call)),
        );
        answer(either(traits, <T::Categories as Blocks<T>>::drive(self, Request(call))).await?)
    }
}
