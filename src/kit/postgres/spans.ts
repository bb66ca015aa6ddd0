import { SpanKind } from "@opentelemetry/api";
import type { Tracer } from "../core/tracer.js";
import type { Run } from "./connection.js";
import { oneLine, sqlStateOf } from "./errors.js";

const COMMENTS_AND_QUOTES = /--.*|\/\*[\s\S]*?\*\/|'[^']*'|"[^"]*"/g;

/**
 * Wraps each statement in a span that follows OpenTelemetry's conventions for PostgreSQL. The
 * statement's parameters are not recorded.
 */
export function traced(tracer: Tracer, databaseName: string, run: Run): Run {
  return (sql, values, options) => {
    const attributes = {
      "db.system.name": "postgresql",
      "db.namespace": databaseName,
      "db.query.text": oneLine(sql),
    };
    return tracer.span(operationOf(sql), { kind: SpanKind.CLIENT, attributes }, (span) =>
      run(sql, values, options).catch((error: Error) => {
        const sqlState = sqlStateOf(error) ?? sqlStateOf(error.cause);
        if (sqlState !== undefined) span.setAttribute("db.response.status_code", sqlState);
        throw error;
      }),
    );
  };
}

/** The statement's first keyword. After WITH, it is the first keyword that names an operation. */
function operationOf(sql: string): string {
  const code = sql.replace(COMMENTS_AND_QUOTES, " ").toUpperCase();
  const first = /[A-Z]+/.exec(code)?.[0] ?? "SQL";
  return first === "WITH"
    ? (/\b(INSERT|UPDATE|DELETE|MERGE|SELECT)\b/.exec(code)?.[0] ?? first)
    : first;
}
