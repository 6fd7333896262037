"""A real driver and a simulated stimulator, on virtual time."""

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import EegtrigdError
from eegtrigd.simulator.settings import Stimulation
from eegtrigd.simulator.stimulators.wiring import VirtualCable, new_device, virtual_driver
from eegtrigd.stimulators.interface import Owner

UNLOCK_CODE = "1a2B-3c4D5e6F-7g"
MODELS = {
    "magpro": {"kind": "magventure"},
    "200": {"kind": "magstim"},
    "bistim": {"kind": "magstim", "model": "bistim"},
    "rapid": {"kind": "magstim", "model": "rapid"},
    "rapid 9": {"kind": "magstim", "model": "rapid", "unlock_code": UNLOCK_CODE},
}
CAP_PCT = 85
STEP_S = 0.01


class Bench:
    """Steps a driver, and collects its fault, its notices and its calls of `on_fault`."""

    def __init__(self, model, /, reply_ms=30, prepare=lambda device: None, **settings):
        self.now_s, self.allowed, self.alarms = 1000.0, True, 0
        self.fault, self.notices = "", []
        self.device = new_device(Stimulation(**MODELS[model], intensity_pct=95, reply_ms=reply_ms))
        prepare(self.device)
        self.cable = VirtualCable(self.device, self.clock)
        self.driver = virtual_driver(
            StimulatorConfig(port="sim", **MODELS[model] | settings),
            Owner(CAP_PCT, lambda: self.allowed, self.alarm),
            self.cable,
            self.clock,
        )

    def clock(self):
        return self.now_s

    def alarm(self):
        self.alarms += 1

    def step(self):
        self.now_s += STEP_S
        self.driver.step()
        try:
            self.notices += self.driver.poll()
        except EegtrigdError as error:
            self.fault = str(error)

    def run(self, seconds):
        for _ in range(round(seconds / STEP_S)):
            self.step()

    def until(self, done, within_s=15):
        """Step until `done` returns true. Return how long that took."""
        start_s = self.now_s
        while not done():
            assert self.now_s < start_s + within_s, (self.fault, self.driver.reading())
            self.step()
        return self.now_s - start_s

    def is_ready(self):
        return self.driver.reading().ready_until_s > self.now_s

    def ready_at(self, intensity_pct):
        self.driver.want(intensity_pct)
        self.until(self.is_ready)
        return self

    def trigger(self):
        self.driver.triggered(self.now_s)
        return self.device.trigger(self.now_s)
