-- What the role may do with table $1, whose marks set columns $2, and whether publication $3 names it. It goes by oid, and
-- so needs no privilege itself.
select
    has_schema_privilege(relnamespace, 'usage') as "usage",
    has_table_privilege(oid, 'select') as "select",
    not exists (select from unnest($2) as name where not has_column_privilege(c.oid, name, 'update')) as "update",
    has_table_privilege(oid, 'delete') as "delete",
    row_security_active(oid) as has_row_security,
    pg_has_role(relowner, 'usage') as is_owner,
    exists (
        select from pg_publication_rel join pg_publication p on p.oid = prpubid where prrelid = c.oid and pubname = $3::text::name
    ) as is_published
from pg_class c where oid = $1
