//! Whose rows a call is about, and how it reaches the subject that sees them.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use sixfold::__derived::{Stored, from_value};
use sixfold::table::Record;
use sixfold::{Error, ErrorKind, Result, Store, Value};

use crate::call::{Answer, Call, Subject, Tenant, View};
use crate::drive::{Implementation, Traits};
use crate::memory::{InMemory, Memory};

type Open = Box<dyn Fn(&View) -> Result<Arc<dyn Subject>> + Send + Sync>;

/// One subject for each view of the same data, opened when a call first asks for it.
pub(crate) struct Views {
    open: Open,
    opened: Mutex<Vec<(View, Arc<dyn Subject>)>>,
}

impl Views {
    pub fn of(open: impl Fn(&View) -> Result<Arc<dyn Subject>> + Send + Sync + 'static) -> Arc<dyn Subject> {
        Arc::new(Self { open: Box::new(open), opened: Mutex::default() })
    }

    fn subject(&self, view: View) -> Result<Arc<dyn Subject>> {
        let mut opened = self.opened.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, subject)) = opened.iter().find(|(known, _)| *known == view) {
            return Ok(subject.clone());
        }
        let subject = (self.open)(&view)?;
        opened.push((view, subject.clone()));
        Ok(subject)
    }
}

#[async_trait]
impl Subject for Views {
    async fn call(&self, call: &Call) -> Result<Answer> {
        let (view, call) = call.split();
        self.subject(view)?.call(call).await
    }
}

/// The traits have no way to choose a view, but a `Memory` has.
pub(crate) fn subject_of<T: Record<Categories: Traits<T, R>>, R: Send + Sync + 'static>(
    made: R,
) -> Arc<dyn Subject> {
    let Some(memory) = (&made as &dyn Any).downcast_ref::<Memory<T>>().cloned() else {
        return Arc::new(Implementation::<T, R>(made, PhantomData));
    };
    Views::of(move |view| {
        let memory = memory.in_view(view.clone());
        let same = (Box::new(memory.clone()) as Box<dyn Any>).downcast::<R>();
        let same =
            same.map_err(|_| Error::new(ErrorKind::Backend, "the implementation is not a `Memory`"))?;
        Ok(Arc::new(InMemory(memory, Implementation::<T, R>(*same, PhantomData))))
    })
}

pub(crate) fn subject_by_tenant<T: Record<Categories: Traits<T, R>>, V: Stored, R: Send + Sync + 'static>(
    choose: impl Fn(V) -> R + Send + Sync + 'static,
) -> Arc<dyn Subject> {
    Views::of(move |view| {
        let tenant = if let Tenant::One(tenant) = &view.tenant { from_value(tenant.clone()) } else { None };
        let message =
            "the function of `implementation_by_tenant` must take the type of the entity's `tenant` field";
        let tenant = tenant.ok_or_else(|| Error::new(ErrorKind::Backend, message))?;
        Ok(Arc::new(Implementation::<T, R>(choose(tenant), PhantomData)))
    })
}

/// The store with a view's tenant, and for imports if that is.
pub(crate) fn store_in(view: &View, store: &Store) -> Store {
    let store = match &view.tenant {
        Tenant::Unchosen => store.clone(),
        Tenant::One(tenant) => store.for_tenant(for_sea_orm(tenant.clone())),
        Tenant::All => store.for_all_tenants(),
    };
    if view.is_import { store.for_import() } else { store }
}

fn for_sea_orm(tenant: Value) -> sea_orm::Value {
    match tenant {
        Value::Bool(flag) => flag.into(),
        Value::Int(number) => number.into(),
        Value::Decimal(number) => number.into(),
        Value::Text(text) => text.into(),
        Value::Bytes(bytes) => bytes.into(),
        Value::Uuid(uuid) => uuid.into(),
        Value::Date(date) => date.into(),
        Value::Time(time) => time.into(),
        Value::DateTime(time) => time.into(),
        Value::Instant(time) => time.into(),
        _ => sea_orm::Value::Bool(None),
    }
}
