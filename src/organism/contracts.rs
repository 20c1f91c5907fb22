//! Makes contracts from settings, once for each that differs.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value;

use crate::config::SchemaSettings;
use crate::contract::{self, Contract, Schema};

/// Listeners with equal contracts get the same one, which is how a broadcast is parsed only once.
#[derive(Default)]
pub(super) struct Contracts {
    files: HashMap<PathBuf, Arc<Schema>>,
    generated: HashMap<String, Arc<Schema>>,
    by_root: HashMap<String, Vec<Arc<Contract>>>,
}

impl Contracts {
    pub fn get(
        &mut self,
        schema: Option<&SchemaSettings>,
        root: &str,
        namespace: Option<&str>,
    ) -> Result<Arc<Contract>, String> {
        let contract = match schema {
            None => Contract::open(root, namespace.unwrap_or_default()),
            Some(SchemaSettings::Json(json)) => {
                Contract::new(self.generated(json, root, namespace)?, root, namespace)?
            }
            Some(SchemaSettings::File(path)) => {
                let schema =
                    self.files.get(path).cloned().map_or_else(|| Schema::from_file(path), Ok);
                let schema = schema.map_err(|error| error.reason)?;
                self.files.insert(path.clone(), schema.clone());
                Contract::new(schema, root, namespace)?
            }
        };
        Ok(self.share(Arc::new(contract)))
    }

    /// The known contract that equals this one, which becomes known if none does.
    pub fn share(&mut self, contract: Arc<Contract>) -> Arc<Contract> {
        let known = self.by_root.entry(contract.root().to_owned()).or_default();
        known.iter().find(|known| known.same_as(&contract)).cloned().unwrap_or_else(|| {
            known.push(contract.clone());
            contract
        })
    }

    fn generated(
        &mut self,
        json: &Value,
        root: &str,
        namespace: Option<&str>,
    ) -> Result<Arc<Schema>, String> {
        let xsd = contract::json_schema_to_xsd(json, root, namespace.unwrap_or_default())?;
        if let Some(schema) = self.generated.get(&xsd) {
            return Ok(schema.clone());
        }
        let schema = Schema::from_text(xsd.clone()).map_err(|error| error.reason)?;
        self.generated.insert(xsd, schema.clone());
        Ok(schema)
    }
}
