// Vitest's global set-up: one server, on which each test makes a database of its own.
import { POSTGRES_PROGRAMS, Postgres } from "./postgres.js";

export default async function setUp(project) {
  if (!POSTGRES_PROGRAMS) return;
  const server = await new Postgres().start();
  project.provide("postgres", server.url);
  return () => server.destroy();
}
