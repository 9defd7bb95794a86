"""The page's style sheet. It is a module so that the report stage depends on it like any other code."""

CSS = """\
:root { --ink: #1c2330; --faint: #5b6575; --rule: #d8dde5; --gain: #0b6e4f; --loss: #b3261e; }
* { box-sizing: border-box; }
body { margin: 0 auto; max-width: 66rem; padding: 1.5rem 1rem 4rem; color: var(--ink); background: #fff;
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 1.7rem; }
h2 { margin: 2.6rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid var(--rule); font-size: 1.2rem; }
h3 { margin: 0; font-size: .9rem; }
nav { display: flex; flex-wrap: wrap; gap: 0 1.1rem; margin-top: 1rem; font-size: .9rem; }
a { color: #1d4ed8; }
img { max-width: 100%; height: auto; }
figure { margin: 1.2rem 0; }
figcaption, summary { margin-bottom: .3rem; font-weight: 600; }
summary { margin-top: 1rem; cursor: pointer; }
.note { margin: .4rem 0; color: var(--faint); font-size: .85rem; }
.verdict { margin: 1rem 0; padding: .8rem 1.1rem; border-left: 5px solid #8a93a3; background: #f4f5f7; }
.verdict strong { font-size: 1.25rem; }
.verdict ul { margin: .4rem 0; padding-left: 1.2rem; }
.wins { border-color: var(--gain); background: #eef8f3; }
.loses { border-color: var(--loss); background: #fdf1f0; }
.mixed { border-color: #b8860b; background: #fdf8e9; }
.paper { margin: 1rem 0; padding: .1rem 1rem; border: 1px dashed #8a93a3; background: #f7f7f9; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap; }
thead, tbody { border-bottom: 1px solid var(--ink); }
tbody tr:hover { background: #eef1f6; }
.groups th { text-align: center; }
.groups th:not(:empty) {
  background: linear-gradient(#aab2bf, #aab2bf) bottom / calc(100% - .8rem) 1px no-repeat; }
.block { border-top: 1px solid var(--rule); }
.text { text-align: left; }
.gain { color: var(--gain); stroke: var(--gain); }
.loss { color: var(--loss); stroke: var(--loss); }
.cards { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); gap: .8rem; }
.cards article { padding: .6rem .8rem; border: 1px solid var(--rule); border-radius: 4px; }
.cards p { margin: .15rem 0; font-size: .85rem; }
.cards svg { display: block; width: 100%; height: 70px; margin: .3rem 0; stroke-width: .8; }
"""
