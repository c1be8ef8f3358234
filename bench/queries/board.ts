// An issue tracker with 100,000 issues, users and labels, and the board that joins them.
import type { Workload } from "../rows/system.ts";

/** The other issues have ids from here on, and are in projects from here on. */
export const OTHERS = 2_000_000;

export const boardOf = (project: string): string => `
  select i.id, i.title, u.name as assignee_name, u.version,
    (select json_agg(l.name order by l.id) from labels l where l.issue_id = i.id) as labels
  from issues i left join users u on u.id = i.assignee_id
  where i.project_id = ${project}
  order by i.id`;

/** A change is to an assignee, so that it must be followed through the join. The other projects have `size` issues. */
export const board = (rows: number, size: number): Workload => ({
  folder: new URL(".", import.meta.url),
  tables: (projects) => `
    create table users (id int primary key, name text not null, version int not null default 0);
    create table issues (id int primary key, project_id int not null, title text not null, assignee_id int not null);
    create table labels (id int primary key, issue_id int not null, name text not null);
    insert into issues select project * 100 + n, project, 'Issue ' || n, project * 100 + n
    from unnest(${projects}) as project, generate_series(0, project - 1) as n;
    insert into issues select ${OTHERS} + n, ${OTHERS} + n / ${size}, 'Issue ' || n, ${OTHERS} + n
    from generate_series(0, ${rows - 1} - (select count(*)::int from issues)) as n;
    insert into users select id, 'User ' || id from issues;
    insert into labels select id, id - id % 2, 'label ' || id % 7 from issues;
    create index on issues (project_id, id);
    create index on issues (assignee_id);
    create index on labels (issue_id, id)`,
  watch: `select herald.watch_query('board.{project}', $$${boardOf("$1")}$$, key => '{id}')`,
  change: "update users set version = $2 where id = $1",
  total: `select sum(version)::float8 as total from (${boardOf("$1")}) as board`,
});
