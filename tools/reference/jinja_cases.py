"""Writes model/jinja/testdata/expected.json: what Jinja2 makes of small templates."""

from common import Json, write_rows
from transformers.utils.chat_template_utils import _compile_jinja_template

VARIABLES = {
    "s": "  Gr\u00fc\u00dfe, <b>\U0001f999</b> it's\n",
    "n": [3, 1, 2],
    "d": {"z": 1, "items": [], "a": {"k": None, "t": True, "f": 0.5}},
    "people": [{"name": "bo", "age": 30}, {"name": "Al", "age": 4}, {"name": "cy"}],
}

WHITE_SPACE = [
    "a\n  {% if 1 %}\n  b\n  {% endif %}\nc\n",
    "a  {% if 1 %}  b  {% endif %}  \n\n",
    " \t{# note #}\n a {#- x -#} \n b {#+ y +#}\n c",
    "a \n {{- 1 -}} \n b \n  {{ 2 }}\n c",
    "  {%+ if 1 +%}\n a \n {%- endif -%} \n b",
    "{% if 1 %}\n  {% if 1 %}\n\n  {% endif %}  {% endif %}|",
    "a\r\n{% if 1 %}\r\nb\rc{% endif %}\r\n",
    "{ a } {{ '}}' }} {{ {'a': {'b': 1}}}} %} {",
]

STATEMENTS = [
    "{% if 0 %}a{% elif '' %}b{% elif n %}c{% else %}d{% endif %}",
    "{% for x in n %}{{ [loop.index, loop.index0, loop.first, loop.last] }}{% endfor %}",
    "{% for x in n %}{{ [loop.revindex, loop.revindex0, loop.length] }}{% endfor %}",
    "{% for x in n %}{{ loop.previtem }}<{{ x }}<{{ loop.nextitem }} {% endfor %}",
    "{% for x in n if x > 1 %}{{ x }}/{{ loop.length }} {% endfor %}",
    "{% for x in missing %}a{% else %}empty{% endfor %}",
    "{% for k, v in d.items() %}{{ k }}={{ v }};{% endfor %}{% for k in d %}{{ k }}{% endfor %}",
    "{% for a, (b, c) in [[1, 'xy']] %}{{ c ~ b ~ a }}{% endfor %}",
    "{% for x in range(9) %}{% if x is odd %}{% continue %}{% elif x > 5 %}{% break %}{% endif %}"
    "{{ x }}{% endfor %}",
    "{% set t = 0 %}{% for x in n %}{% set t = t + x %}{{ t }}{% endfor %}{{ t }}",
    "{% if 1 %}{% set t = 5 %}{% endif %}{{ t }}{% set a, b = 1, 2 %}{{ b }}",
    "{% set ns = namespace(t=0) %}{% for x in n %}{% set ns.t = ns.t + x %}{% endfor %}{{ ns.t }}",
    "{% set t %} a{{ 1 }} {% endset %}[{{ t | trim }}]",
    "{% macro m(a, b=a * 2) %}{{ a }},{{ b }};{% endmacro %}{{ m(1) ~ m(1, 5) ~ m(b=3, a=2) }}",
    "{% macro m(i) %}{{ i }}{{ m(i - 1) if i }}{% endmacro %}{{ m(3) }}",
    "{% macro m() %}{{ x }}{{ g }}{% endmacro %}{% set g = 7 %}{% for x in n %}{{ m() }}"
    "{% endfor %}",
    "{% generation %}a{% endgeneration %}",
    "{% macro m(a) %}{% endmacro %}{{ m(1, 2) }}",
    "{% set d.z = 2 %}",
    "{% for a, b in n %}{% endfor %}",
    "{% for x in none %}{% endfor %}",
    "{% if 1 %}",
    "{% endif %}",
    "{% break %}",
    "{# a",
    "{{ 'a }}",
    "{{ (1 }}",
    "{{ 1 2 }}",
    "{{ }}",
]

# One to a line, or several with " ;; " between them.
EXPRESSIONS = r"""
1 + 2 * 3 - 4 ;; 7 // 2 ;; -7 // 2 ;; -7 % 3 ;; 7 % -3 ;; 7 / 2 ;; 4 / 2 ;; 2 ** 3 ** 2 ;; 2 ** -1
7.5 // 2 ;; 7.5 % 2 ;; 1 / 0 ;; 1 % 0 ;; true + 1 ;; -n[0] | abs ;; 1_000 ;; 1 ~ 2 * 3 ;; 1 + 2 ~ 3
[1e3, 1e16, 1.5e-5, 0.0001, 0.1 + 0.2, 123456789.125] ;; 'a' 'b' "c" ;; 'a' + 1 ;; 'ab' * 2
'\t\\\'\x41\u00e9\101\q' ;; 2 * n ;; n + [none] ;; [s, 'a"b', "'\"", '\x00\xa0\u200b', true, d]
1 < 2 < 3 ;; 3 > 2 > 2 ;; 1 == 1.0 ;; 'a' < 'B' ;; [1, 2] <= [1, 3] ;; 1 < 'a' ;; 2 >= 2
{'a': 1, 'b': 2} == {'b': 2, 'a': 1} ;; {'a': 1} != {'a': 2} ;; {1: 'a', 1: 'b'} ;; dict(a=1)
'aab' in 'aaab' ;; 4 not in n ;; 'z' in d ;; 1 in missing ;; 1 in 's' ;; not 1 in n ;; 1 in (1, 2)
0 or 'b' ;; 1 and [] ;; 0 and missing.x ;; 'a' if 0 ;; 'a' if 0 else 'b' if 1 else 'c'
missing ;; missing.x ;; missing + 'a' ;; missing ~ 'a' ;; d.nope ;; none.x ;; missing == missing
n[-1] ;; n[3] ;; n.0 ;; s[12] ;; d['a'].f ;; d['items'] ;; d.items is callable ;; missing()
n[1:] ;; n[:-1] ;; n[::-1] ;; n[-9:9:2] ;; n[2:0:-1] ;; s[2:7] ;; s[::-3] ;; n[::0] ;; d.z[1:]
s.strip() ;; s.lstrip() ;; s.rstrip('\ns') ;; '\u3000\x1ca\xa0'.strip() ;; s.lower() ;; s.title()
s.split() ;; s.split(none, 1) ;; 'a,,b,'.split(',') ;; 'a--b--c'.split('--', 1) ;; s.split('')
'a--b---c'.rsplit('--', 1) ;; ' a b c '.rsplit(none, 1) ;; 'a\r\nb\n\nc\n'.splitlines()
s.startswith(('x', '  G')) ;; s.endswith('s') ;; ''.startswith('a') ;; s.find('<') ;; s.find('q')
'aaa'.count('aa') ;; 'aaa'.replace('a', 'bb', 2) ;; 'ab'.replace('', '-') ;; '-'.join(['a', 'b'])
'{} {{{}}} {k}'.format(1, 'a', k=n) ;; '{1}{0}'.format(1, 2) ;; '%s: %d%%' % ('a', 2) ;; '%s' % ()
d.get('z') ;; d.get('y') ;; d.get('y', 2) ;; d.keys() | list ;; d.values() | list ;; n.append(1)
s | length ;; d | count ;; missing | length ;; none | length ;; s | trim ;; none | trim
'é' | upper
s | title ;; 'aB c' | capitalize ;; 12 | replace('1', 'x') ;; none | string ;; '%s!' | format(1)
missing | default('x') ;; none | default('x') ;; '' | d('x', true) ;; 1 | no_such_filter
'12' | int ;; '1.9' | int ;; 'x' | int(7) ;; -1.9 | int ;; '1.5' | float ;; none | float
'a\n\nb\n' | indent(2) ;; 'a\n\nb' | indent('>', first=true, blank=true) ;; 'ab' | reverse
n | first ;; n | last ;; [] | first ;; 'ab' | list ;; n | join(', ') ;; n | reverse | list
people | join('+', attribute='name') ;; people | map(attribute='age', default=0) | list
n | map('string') | list ;; ['a'] | map('replace', 'a', 'b') | list ;; none | map('trim') | list
n | select('odd') | list ;; n | reject('>', 1) | list ;; [0, 1] | select | list
people | selectattr('age') | list ;; people | rejectattr('age') | list
people | selectattr('name', 'equalto', 'bo') | list ;; people | selectattr('age', 'in', n) | list
n | sort ;; people | sort(attribute='name', reverse=true) ;; ['b', 'A', 'a', 'B'] | sort(true)
[1, 'a'] | sort ;; n | max ;; ['a', 'B', 'b'] | max ;; n | min ;; ['b', 'a', 'B'] | unique | list
d | dictsort | map('first') | list ;; d | items | map('last') | list ;; missing | items | list
d | tojson ;; d | tojson(indent=2) ;; d | tojson(sort_keys=true, separators=(',', ':'))
s | tojson ;; s | tojson(ensure_ascii=true) ;; '\x01\b\x7f"' | tojson ;; {1: {}} | tojson(indent=0)
missing | tojson ;; range(3) | list ;; range(5, 0, -2) | list ;; range(100001) ;; range(1, 2, 0)
[s is string, d is mapping, n is iterable, s is sequence, none is iterable, missing is iterable]
[1 is number, true is number, true is integer, 1.0 is float, 0 is boolean, 0 is false, true is true]
[none is none, d.x is not defined, d.x is undefined, 6 is divisibleby 3, 2 is even, 1 is in n]
[1 is eq(1), 1 is ne 1, 1 is lt 2, 0 is sameas false, false is sameas false] ;; 1 is no_such_test
raise_exception('no') ;; strftime_now('%%') ;; strftime_now('%Y') | length
"""


def case(template: str) -> Json:
    """Without "text", Jinja2 refuses the template."""
    try:
        return {"template": template, "text": _compile_jinja_template(template).render(VARIABLES)}
    except Exception:
        return {"template": template}


if __name__ == "__main__":
    expressions = EXPRESSIONS.strip().replace("\n", " ;; ").split(" ;; ")
    templates = WHITE_SPACE + STATEMENTS + ["{{ " + text + " }}" for text in expressions]
    write_rows("model/jinja/testdata/expected.json", [VARIABLES, *map(case, templates)])
