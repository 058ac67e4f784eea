/** A problem that the operator can fix. Its message is the whole report: no stack is shown. */
export class SetupError extends Error {}

/** No source of a chain could answer. The message is safe to show to the caller. */
export class Unanswered extends Error {}

const TRUST_IT = "To trust it, name its file or its issuer's in NODE_EXTRA_CA_CERTS";

const SYSTEM_ERRORS: Record<string, string> = {
  DEPTH_ZERO_SELF_SIGNED_CERT: `it has a self-signed certificate. ${TRUST_IT}`,
  EACCES: "permission denied",
  EADDRINUSE: "the port is in use",
  EADDRNOTAVAIL: "this machine has no such address",
  EAI_AGAIN: "the name could not be looked up",
  ECONNREFUSED: "connection refused",
  ECONNRESET: "connection reset",
  EEXIST: "a file is in the way",
  EHOSTUNREACH: "host unreachable",
  EISDIR: "it is a folder",
  ENETUNREACH: "network unreachable",
  ENOENT: "no such file or folder",
  ENOSPC: "the disk is full",
  ENOTDIR: "a file is in the way",
  ENOTFOUND: "no such host",
  EPERM: "not permitted",
  EROFS: "read-only file system",
  ETIMEDOUT: "timed out",
  SELF_SIGNED_CERT_IN_CHAIN: `its certificate is from an unknown authority. ${TRUST_IT}`,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: `its certificate is from an unknown authority. ${TRUST_IT}`,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: `its certificate is from an unknown authority. ${TRUST_IT}`,
};

export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error ? String(error.code) : undefined;
}

/** The cause of a failure in a few plain words. */
export function reasonOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return SYSTEM_ERRORS[codeOf(error) ?? ""] ?? (error.message || error.name);
}
