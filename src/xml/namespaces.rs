//! The namespaces that XML and XML Schema define.

/// The namespace of `xsi:type` and `xsi:nil`.
pub(crate) const XSI_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// The namespace that the prefix `xml` always has.
pub(crate) const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

/// Whether no sender may choose a prefix for this namespace, or make it the default.
pub(crate) fn is_reserved_namespace(uri: &str) -> bool {
    matches!(uri, XML_NAMESPACE | "http://www.w3.org/2000/xmlns/")
}
