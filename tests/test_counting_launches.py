"""The benchmark's reading of an optimised program, on one that is small enough to count by hand."""

from benchmarks.hlo import Program, Work

TEXT = """
%put (a: f64[1000,10], b: f64[1,10], i: s32[]) -> f64[1000,10] {
  %a = f64[1000,10]{1,0} parameter(0)
  %b = f64[1,10]{1,0} parameter(1)
  %i = s32[] parameter(2)
  %e = f64[1,10]{1,0} exponential(%b)
  ROOT %d = f64[1000,10]{1,0} dynamic-update-slice(%a, %e, %i, %i)
}

%inner (t: (f64[1000,10], f64[1,10], s32[])) -> (f64[1000,10], f64[1,10], s32[]) {
  %t = (f64[1000,10]{1,0}, f64[1,10]{1,0}, s32[]) parameter(0)
  %x = f64[1000,10]{1,0} get-tuple-element(%t), index=0
  %y = f64[1,10]{1,0} get-tuple-element(%t), index=1
  %z = s32[] get-tuple-element(%t), index=2
  %f = f64[1000,10]{1,0} fusion(%x, %y, %z), kind=kLoop, calls=%put
  ROOT %r = (f64[1000,10]{1,0}, f64[1,10]{1,0}, s32[]) tuple(%f, %y, %z)
}

%test (t: (f64[1000,10], f64[1,10], s32[])) -> pred[] {
  %c = pred[] constant(true)
  ROOT %k = pred[] copy(%c)
}

%outer (t: (f64[1000,10], f64[1,10], s32[])) -> (f64[1000,10], f64[1,10], s32[]) {
  %t = (f64[1000,10]{1,0}, f64[1,10]{1,0}, s32[]) parameter(0)
  ROOT %w = (f64[1000,10]) while(%t), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"16"}}
}

ENTRY %main (t: (f64[1000,10], f64[1,10], s32[])) -> (f64[1000,10], f64[1,10], s32[]) {
  %t = (f64[1000,10]{1,0}, f64[1,10]{1,0}, s32[]) parameter(0)
  ROOT %w = (f64[1000,10]{1,0}, f64[1,10]{1,0}, s32[]) while(%t), condition=%test, body=%outer
}
"""


def test_loops_multiply_launches_only_unknown_ones_wait_and_an_update_moves_only_its_part():
    program = Program(TEXT)
    one = Work(launches=1, bytes=80 + 4 + 80, operations=10 * 30)
    assert program.work(["inner"]) == one
    assert (
        program.work([program.entry], lambda _: 3) == (one * 16 + Work(launches=1, waits=1, bytes=2, operations=1)) * 3
    )
    assert [[loop.trips for loop in path] for path in program.loops()] == [[None], [None, 16]]
