import type { DatabaseSyncInstance, StatementSyncInstance } from "@photostructure/sqlite";
import {
  type Dialect,
  SqliteAdapter,
  type SqliteDatabase,
  SqliteDriver,
  SqliteIntrospector,
  SqliteQueryCompiler,
  type SqliteStatement,
} from "kysely";

const CACHED_STATEMENTS = 200;

/** Lets Kysely's SQLite driver use a connection with `node:sqlite`'s API. */
export function sqliteDialect(connection: DatabaseSyncInstance): Dialect {
  const cache = new Map<string, SqliteStatement>();
  const database: SqliteDatabase = {
    close: () => connection.close(),
    prepare(sql) {
      const statement = cache.get(sql) ?? adapt(connection.prepare(sql));
      // A Map keeps insertion order, so its first key is the one unused for longest.
      cache.delete(sql);
      cache.set(sql, statement);
      if (cache.size > CACHED_STATEMENTS) cache.delete(cache.keys().next().value as string);
      return statement;
    },
  };
  return {
    createDriver: () => new SqliteDriver({ database }),
    createAdapter: () => new SqliteAdapter(),
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createIntrospector: (db) => new SqliteIntrospector(db),
  };
}

function adapt(statement: StatementSyncInstance): SqliteStatement {
  return {
    reader: statement.columns().length > 0,
    all: (parameters) => statement.all(...parameters),
    run: (parameters) => statement.run(...parameters),
    iterate: (parameters) => statement.iterate(...parameters),
  };
}
